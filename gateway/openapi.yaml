openapi: 3.1.0
info:
  title: Tidegate
  # The gateway puts its own here.
  version: unreleased
  summary: Server-Sent Events, each once and in order, or else an explicit gap.
  description: |
    Both of a gateway's ports answer under `/channels`. The operations tagged `admin` are on the admin port alone.

    Parameters are given in their plain spelling. Others, such as `topic[]` and `lastEventID`, are read too, and unknown
    ones are ignored. An empty value counts as none, but in a list. Lengths are limited in bytes of UTF-8, where a schema
    can count only characters. Answers may gain members.
  license: {name: Apache-2.0, identifier: Apache-2.0}
servers:
  - url: /
tags:
  - {name: read, description: "A channel is anonymous, takes a JWT from each reader, or asks its app about each."}
  - {name: write, description: These take one of the channel's own tokens.}
  - {name: admin, description: On the admin port alone. They ask for no login.}

paths:
  /channels/{namespace}/{name}:
    parameters: &channel
      - $ref: "#/components/parameters/namespace"
      - $ref: "#/components/parameters/name"
    get:
      operationId: subscribe
      tags: [read]
      summary: Subscribe
      description: |
        A `POST` with `Accept: text/event-stream` and no body does the same. A request with that `Accept` gets a temporary
        refusal as a 200 with a `reconnect` event, since any other status stops an `EventSource` for good.
      security: &reader [{}, {readerBearer: []}, {readerParameter: []}]
      parameters: &subscription
        - $ref: "#/components/parameters/topics"
        - $ref: "#/components/parameters/events"
        - $ref: "#/components/parameters/lastEventId"
        - $ref: "#/components/parameters/lastEventIdHeader"
        - $ref: "#/components/parameters/from"
        - $ref: "#/components/parameters/run"
        - $ref: "#/components/parameters/envelope"
        - $ref: "#/components/parameters/control"
        - $ref: "#/components/parameters/presence"
      responses:
        "200":
          description: |
            `retry:`, a `gap` if one is due, the replayed events, `ready`, and then live events. The schema is that of each
            event.
          content:
            text/event-stream:
              schema: {$ref: "#/components/schemas/Event"}
        "204": &none {description: "With `run`, there is none to follow."}
        "400": &bad {$ref: "#/components/responses/BadRequest"}
        "401": &unauthorized {$ref: "#/components/responses/Unauthorized"}
        "403": &forbidden {$ref: "#/components/responses/Forbidden"}
        "404": &missing {$ref: "#/components/responses/NotFound"}
        "429": &later {$ref: "#/components/responses/Later"}
        "431": &large {$ref: "#/components/responses/TooLarge"}
        "503": *later
    head:
      operationId: checkSubscription
      tags: [read]
      summary: Check a subscription's access, without opening a stream
      security: *reader
      parameters: *subscription
      responses:
        "200": {description: A stream's headers.}
        "400": &refused {description: As for GET.}
        "401": *refused
        "403": *refused
        "404": *refused
        "429": *refused
        "431": *refused
        "503": *refused
    post:
      operationId: publish
      tags: [write]
      summary: Publish one event
      description: Where the channel has `publish.subscribers`, a reader's credentials will do too, here and for a batch.
      security: &publisher [{channelBearer: []}, {channelBasic: []}, {channelParameter: []}]
      parameters:
        - name: topic
          in: query
          description: Without one, `default`.
          schema: {$ref: "#/components/schemas/Topic"}
          example: eu.de
        - name: event
          in: query
          schema: {$ref: "#/components/schemas/PublishedName"}
          example: created
        - name: Idempotency-Key
          in: header
          description: A repeat within the stream's duplicate window stores nothing.
          schema: {$ref: "#/components/schemas/Label"}
          example: order-7
      requestBody:
        description: |
          The event's data, whatever the type, up to the channel's `maxEventSize`. It is text: by its byte-order mark, else
          by its `charset`, else UTF-8. `Content-Encoding` may be `gzip` or `deflate`.
        content:
          text/plain:
            schema: {type: string}
          application/json:
            schema: {}
            example: {order: 7}
      responses:
        "200":
          description: The key has been seen.
          content: &receipt
            application/json:
              schema: {$ref: "#/components/schemas/Receipt"}
        "201":
          description: JetStream has the event.
          content: *receipt
        "202":
          description: The topic is transient, so the event isn't stored.
          content: *receipt
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "408": &slow {$ref: "#/components/responses/Timeout"}
        "413": *large
        "429": *later
        "431": *large
        "503": *later

  /channels/-/stream:
    post:
      operationId: subscribeToSeveral
      tags: [read]
      summary: Open a shared connection, with up to 32 subscriptions
      description: Each subscription has its own `token` and `lastEventId`. The request's headers count for none of them.
      security: [{}]
      requestBody:
        required: true
        description: JSON, whatever the type, of up to 128 KiB.
        content:
          application/json:
            schema:
              type: object
              required: [subscriptions]
              properties:
                subscriptions:
                  description: By a name of your choice, what follows `/channels/` in each one's own URL.
                  type: object
                  minProperties: 1
                  maxProperties: 32
                  propertyNames: {minLength: 1, maxLength: 64}
                  additionalProperties: {type: string}
            example: {subscriptions: {eu: "shop/orders?topic=eu"}}
      responses:
        "200":
          description: |
            A `ping` whose data has `subscription` says whose events follow. A subscription that is refused gets `close` or
            `reconnect`, with the refusal's `reason`, `status` and `detail`.
          content:
            text/event-stream:
              schema: {type: object, required: [data], properties: {event: {type: string}, data: {type: string}}}
        "400": *bad
        "408": *slow
        "413": *large
        "431": *large
        "503": *later

  /channels/{namespace}/{name}/events:
    parameters: *channel
    get:
      operationId: poll
      tags: [read]
      summary: Read history, or wait for events
      security: *reader
      parameters:
        - $ref: "#/components/parameters/topics"
        - $ref: "#/components/parameters/events"
        - $ref: "#/components/parameters/lastEventId"
        - $ref: "#/components/parameters/lastEventIdHeader"
        - $ref: "#/components/parameters/from"
        - $ref: "#/components/parameters/run"
        - name: limit
          in: query
          description: The most events in an answer, which also stops at about 1 MiB.
          schema: {type: integer, minimum: 1, maximum: 1000, default: 100}
        - name: wait
          in: query
          description: How long to wait when there is no event, up to `60s`.
          schema: {type: string, format: tidegate-duration, default: 0s}
      responses:
        "200":
          description: Send `lastEventId` back with the next poll, even if there were no events.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Page"}
        "204": *none
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "429": *later
        "431": *large
        "503": *later
    post:
      operationId: publishBatch
      tags: [write]
      summary: Publish up to 1,000 events and 8 MiB
      description: One bad entry refuses the whole batch. Storing is in order, and isn't atomic.
      security: *publisher
      requestBody:
        required: true
        description: A JSON array, or JSON Lines. Its encoding is read as a single event's is.
        content:
          application/json:
            schema:
              oneOf:
                - {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Entry"}}
                - $ref: "#/components/schemas/Entry"
            example: [{topic: eu.fr, event: created, data: {order: 8}, key: order-8}, {data: plain text}]
      responses:
        "201":
          description: JetStream has every entry that isn't transient.
          content: &receipts
            application/json:
              schema:
                type: object
                required: [results]
                properties:
                  results: {type: array, items: {$ref: "#/components/schemas/Receipt"}}
        "202":
          description: Every entry is transient.
          content: *receipts
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "408": *slow
        "413": *large
        "429": *later
        "431": *large
        "503": *later

  /channels/{namespace}/{name}/runs:
    parameters: *channel
    post:
      operationId: upload
      tags: [write]
      summary: Upload a run without a name, whose events are stored as they arrive
      security: *publisher
      parameters:
        - &topic {name: topic, in: query, description: "Without one, `default`.", schema: {$ref: "#/components/schemas/Topic"}}
        - &usualName {name: event, in: query, description: For events that have no name., schema: {$ref: "#/components/schemas/Label"}}
      requestBody: &upload
        description: "A `text/event-stream`, or else lines, an event each. It may be of any length, and isn't compressed."
        content:
          text/plain:
            schema: {type: string}
      responses:
        "201":
          description: The run is complete.
          content:
            application/json:
              schema:
                type: object
                required: [events]
                properties:
                  events: {type: integer, minimum: 0}
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "408": *slow
        "409": {$ref: "#/components/responses/Conflict"}
        "413": *large
        "429": *later
        "431": *large
        "503": *later
    delete:
      operationId: cancelRun
      tags: [write]
      summary: Cancel a topic's open run
      security: *publisher
      parameters: [*topic]
      responses:
        "204": {description: The topic has no open run now.}
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "431": *large
        "503": *later
    get:
      operationId: listRuns
      tags: [read]
      summary: List a topic's runs, newest first
      description: For a caller who may read the topic, or a publish token.
      security: [{}, {channelBearer: []}, {readerBearer: []}, {readerParameter: []}]
      parameters:
        - *topic
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - name: before
          in: query
          description: The `before` of the page before, or a run's id.
          schema: {type: string, pattern: '^([A-Za-z0-9_-]{0,128}|[0-9]{1,19}-[1-9a-z][0-9a-z]{0,11}\.run)$'}
      responses:
        "200":
          description: One page of the list.
          content:
            application/json:
              schema:
                type: object
                required: [runs, before]
                properties:
                  before: {type: [string, "null"], description: Null once nothing older is kept.}
                  runs:
                    type: array
                    items:
                      allOf: [{$ref: "#/components/schemas/RunState"}]
                      type: object
                      required: [id, started]
                      properties:
                        id: {type: [string, "null"]}
                        started: {type: [string, "null"], format: date-time}
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "429": *later
        "431": *large
        "503": *later

  /channels/{namespace}/{name}/runs/{id}:
    parameters: *channel
    post:
      operationId: writeNamedRun
      tags: [write]
      summary: Start a named run, add to it or end it. An empty body only asks how far it is
      security: *publisher
      parameters:
        - &runId {name: id, in: path, required: true, schema: {type: string, pattern: "^[A-Za-z0-9_-]{1,128}$"}, example: turn-1}
        - *topic
        - *usualName
        - name: offset
          in: query
          description: How many of the run's events come before this body. With `split=none`, how many bytes.
          schema: {type: integer, minimum: 0, maximum: 18446744073709551615, default: 0}
        - {name: end, in: query, description: "Ends the run, if the body ends cleanly.", schema: {type: string, enum: [complete, aborted]}}
        - {name: split, in: query, description: "The body is text, which is stored as it is.", schema: {type: string, enum: [none]}}
        - name: idleTimeout
          in: query
          description: At least 1s. It counts only if it is shorter than the channel's.
          schema: {type: string, format: tidegate-duration}
      requestBody: *upload
      responses:
        "200":
          description: The run has all that the request brought.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/RunState"}
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "408": *slow
        "409":
          description: The request doesn't fit the run.
          content:
            application/problem+json:
              schema:
                allOf: [{$ref: "#/components/schemas/Problem"}, {$ref: "#/components/schemas/RunState"}]
                type: object
                required: [conflict]
                properties:
                  conflict: {enum: [ended, offset, differs, expired, short, taken-over, topic-busy]}
        "413": *large
        "429": *later
        "431": *large
        "503": *later
    delete:
      operationId: cancelNamedRun
      tags: [write]
      summary: Cancel a named run, also before it has started
      security: *publisher
      parameters: [*runId, *topic]
      responses:
        "204": {description: "The run has ended, or will never start."}
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "429": *later
        "431": *large
        "503": *later

  /channels/{namespace}/{name}/presence:
    parameters: *channel
    get:
      operationId: listMembers
      tags: [read]
      summary: List who is connected to a topic
      description: For a caller who may read the topic, or a publish token. A channel without `presence` answers 404.
      security: [{channelBearer: []}, {readerBearer: []}, {readerParameter: []}]
      parameters:
        - {name: topic, in: query, required: true, schema: {$ref: "#/components/schemas/Topic", minLength: 1}, example: room.1}
      responses:
        "200":
          description: The count, and the first members by subject.
          content:
            application/json:
              schema:
                type: object
                required: [count, members]
                properties:
                  count: {type: integer, minimum: 0}
                  members: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Member"}}
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "429": *later
        "431": *large
        "503": *later

  /channels/{namespace}/{name}/revocations:
    parameters: *channel
    post:
      operationId: revoke
      tags: [write]
      summary: End a user's streams, and refuse the JWTs that the user has
      description: Takes a token of the channel's `revoke`, or of its `publish`.
      security: *publisher
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [subject]
              additionalProperties: false
              properties:
                subject: {type: [string, number], minLength: 1}
                for:
                  description: "`1s` or more. Make it at least as long as tokens last."
                  type: [string, "null"]
                  format: tidegate-duration
                  default: 24h
            example: {subject: ann, for: 24h}
      responses:
        "204": {description: Every gateway acts on it within a second.}
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "408": *slow
        "413": *large
        "431": *large
        "503": *later
    delete:
      operationId: liftRevocation
      tags: [write]
      summary: Lift a user's revocation, so that those JWTs count again
      description: Takes the same tokens as revoking. It is safe to repeat, also for a subject that isn't revoked.
      security: *publisher
      parameters:
        - name: subject
          in: query
          required: true
          schema: {type: string, minLength: 1}
          example: ann
      responses:
        "204": {description: Every gateway acts on it within a second.}
        "400": *bad
        "401": *unauthorized
        "403": *forbidden
        "404": *missing
        "431": *large
        "503": *later

  /healthz:
    get:
      operationId: health
      tags: [admin]
      summary: Whether the process answers
      security: []
      responses:
        "200":
          description: It does.
          content: &text
            text/plain:
              schema: {type: string}
  /readyz:
    get:
      operationId: readiness
      tags: [admin]
      summary: Whether the gateway should be sent requests
      security: []
      responses:
        "200": {description: It should., content: *text}
        "503": {description: Why it shouldn't., content: *text}
  /metrics:
    get:
      operationId: metrics
      tags: [admin]
      summary: Metrics for Prometheus
      security: []
      responses:
        "200":
          description: In the OpenMetrics format.
          content:
            application/openmetrics-text:
              schema: {type: string}
  /openapi.json:
    get:
      operationId: describe
      tags: [admin]
      summary: This description
      security: []
      responses:
        "200":
          description: In OpenAPI 3.1.
          content:
            application/json:
              schema: {type: object, required: [openapi, info, paths]}

components:
  securitySchemes:
    readerBearer:
      type: http
      scheme: bearer
      description: |
        A JWT, for which a channel may also name a cookie or a header. A channel with a callback passes any
        `Authorization`, and the cookies that it names, to its app.
    readerParameter: {type: apiKey, in: query, name: token, description: "The same token, for an `EventSource`."}
    channelBearer: {type: http, scheme: bearer, description: A token from the channel's Secret.}
    channelBasic: {type: http, scheme: basic, description: "That token as the password, with any user."}
    channelParameter: {type: apiKey, in: query, name: token, description: That token in the URL.}

  parameters:
    namespace: {name: namespace, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}, example: shop}
    name: {name: name, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}, example: orders}
    topics:
      name: topic
      in: query
      description: Without any, all that the caller may read.
      schema: {type: array, maxItems: 64, items: {$ref: "#/components/schemas/Pattern"}}
      example: [eu.>]
    events:
      name: event
      in: query
      description: Only events with these names. `message` is the unnamed one.
      schema:
        type: array
        maxItems: 64
        items: {$ref: "#/components/schemas/Label", minLength: 1}
    lastEventId:
      name: lastEventId
      in: query
      description: Resume after this id. One that can't be honoured gets a gap, and no refusal.
      schema: {type: string}
    lastEventIdHeader:
      name: Last-Event-ID
      in: header
      description: Wins over `lastEventId`.
      schema: {type: string}
    from:
      name: from
      in: query
      description: Where to start with no id, and again after a gap. `snapshot` is each topic's last event.
      schema: {type: string, enum: [latest, earliest, snapshot], default: latest}
    run:
      name: run
      in: query
      description: Follow one run to its end, which is `latest`, `next`, `open` or `id:ID`. It takes one topic with no wildcard, and no `from`.
      schema: {type: string, pattern: "^(latest|next|open|id:[A-Za-z0-9_-]{1,128})?$"}
    control:
      name: control
      in: query
      description: With `run`, control events are left out or come as comments, and an ending that isn't whole cuts the connection.
      schema: {type: string, enum: [none, comments]}
    presence:
      name: presence
      in: query
      description: On a channel with presence, adds `presence` events for the topics that are named without wildcards.
      schema: {type: boolean, default: false}
    envelope:
      name: envelope
      in: query
      description: Makes each event's data an `Envelope`.
      schema: {type: string, enum: [json]}

  responses:
    BadRequest:
      description: The request can't be understood.
      content: &problem
        application/problem+json:
          schema: {$ref: "#/components/schemas/Problem"}
    Unauthorized:
      description: The token is missing or isn't good.
      headers:
        WWW-Authenticate: {required: true, schema: {type: string}}
      content: *problem
    Forbidden: {description: The channel doesn't allow this caller that., content: *problem}
    Conflict: {description: "The topic has an open run, or this one was cancelled.", content: *problem}
    NotFound: {description: There is no such channel., content: *problem}
    Timeout: {description: The head or the body came too slowly., content: *problem}
    TooLarge: {description: The head or the body is over a limit., content: *problem}
    Later:
      description: |
        The same request may succeed later. A publish whose `detail` says "not stored" is safe to retry, and any other only
        with the same keys.
      headers:
        Retry-After: {required: true, schema: {type: integer, minimum: 0}}
      content: *problem

  schemas:
    Name:
      type: string
      maxLength: 63
      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
    Topic:
      description: Dot-separated segments without whitespace, control characters, `*` or `>`.
      type: string
      maxLength: 255
      pattern: ^([^.*>\x00-\x20\x7F-\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000]+(\.[^.*>\x00-\x20\x7F-\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000]+)*)?$
    Pattern:
      description: A topic in which `*` may stand for one segment, and `>` for the rest.
      type: string
      maxLength: 255
      pattern: ^(([^.*>\x00-\x20\x7F-\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000]+|\*)\.)*([^.*>\x00-\x20\x7F-\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000]+|\*|>)$
    RunState:
      type: object
      required: [events, end]
      properties:
        events: {type: integer, minimum: 0}
        bytes: {type: integer, minimum: 0, description: Only in the answers to a writer of a run with `split=none`.}
        end: {enum: [null, complete, cancelled, aborted]}
    Label:
      description: Text with no control character, and no whitespace at either end.
      type: string
      maxLength: 255
      pattern: ^([^\x00-\x20\x7F-\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000]([^\x00-\x1F\x7F-\x9F]*[^\x00-\x20\x7F-\xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000])?)?$
    PublishedName:
      description: An event's name, other than a control event's.
      $ref: "#/components/schemas/Label"
      not: {enum: [ready, ping, gap, reconnect, close]}
    Id:
      description: A sequence, and an opaque tag.
      type: string
      pattern: ^[0-9]+(-[0-9a-z]+)?(\.next|\.end)?$
    Entry:
      type: object
      required: [data]
      additionalProperties: false
      properties:
        data: {description: A string is its text. Any other JSON is kept as it was written.}
        topic: {oneOf: [{$ref: "#/components/schemas/Topic"}, {type: "null"}]}
        event: {oneOf: [{$ref: "#/components/schemas/PublishedName"}, {type: "null"}]}
        key: {oneOf: [{$ref: "#/components/schemas/Label"}, {type: "null"}]}
    Receipt:
      type: object
      required: [sequence, duplicate, topic]
      properties:
        sequence: {type: [integer, "null"], minimum: 1, description: Null for a transient event.}
        transient: {const: true}
        duplicate: {type: boolean}
        topic: {type: string, description: As this request was read.}
    Envelope:
      type: object
      required: [topic, event, data, time]
      properties:
        topic: {type: string}
        event: {type: string}
        data: {type: string, description: The exact text that was published.}
        encoding: {const: base64, description: For bytes from NATS that aren't UTF-8.}
        time: {type: string, format: date-time}
        by: {type: string, description: "The user id of the subscriber who published it, if one did."}
        transient: {const: true, description: "It isn't stored, and has no id."}
    Page:
      type: object
      required: [events, lastEventId, gap]
      properties:
        events:
          type: array
          maxItems: 1000
          items:
            $ref: "#/components/schemas/Envelope"
            required: [id]
            properties:
              id: {$ref: "#/components/schemas/Id"}
        lastEventId: {$ref: "#/components/schemas/Id"}
        gap:
          description: Comes before this answer's events.
          oneOf: [{$ref: "#/components/schemas/Gap"}, {type: "null"}]
        end: {$ref: "#/components/schemas/Close"}
    Event:
      description: A published event, a heartbeat named `ping`, or one of the other control events.
      type: object
      required: [data]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        event: {type: string}
        data: {type: string}
      allOf:
        - if: {required: [event], properties: {event: {const: ready}}}
          then:
            properties:
              data: {contentMediaType: application/json, contentSchema: {$ref: "#/components/schemas/Ready"}}
        - if: {required: [event], properties: {event: {const: gap}}}
          then:
            properties:
              data: {contentMediaType: application/json, contentSchema: {$ref: "#/components/schemas/Gap"}}
        - if: {required: [event], properties: {event: {const: reconnect}}}
          then:
            properties:
              data: {contentMediaType: application/json, contentSchema: {$ref: "#/components/schemas/Reconnect"}}
        - if: {required: [event], properties: {event: {const: close}}}
          then:
            properties:
              data: {contentMediaType: application/json, contentSchema: {$ref: "#/components/schemas/Close"}}
    Ready:
      description: The replay is done, and the stream is live.
      type: object
      required: [heartbeatMs, topics]
      properties:
        heartbeatMs: {type: integer}
        topics: {type: array, minItems: 1, items: {$ref: "#/components/schemas/Pattern"}}
        events: {type: array, minItems: 1, items: {type: string}}
        presence: {type: array, items: {$ref: "#/components/schemas/Topic"}}
    Member:
      type: object
      required: [subject]
      properties:
        subject: {type: string}
        info: {description: Any JSON of up to 1 KiB.}
    Presence:
      description: |
        The data of a `presence` event, on a stream that asked for those. `members` replaces the list, and `joined` and
        `left` edit it. Past 100 members there is only the count.
      type: object
      required: [topic, count]
      properties:
        topic: {type: string}
        count: {type: integer, minimum: 0}
        members: {type: array, maxItems: 100, items: {$ref: "#/components/schemas/Member"}}
        joined: {type: array, maxItems: 100, items: {$ref: "#/components/schemas/Member"}}
        left: {type: array, maxItems: 100, items: {type: string}}
    Gap:
      description: Events may be lost, so reload your state.
      type: object
      required: [reason]
      properties:
        reason: {enum: [expired, reset, unknown]}
    Reconnect:
      description: The stream ends. Come back.
      type: object
      required: [reason, retryMs]
      properties:
        reason:
          enum: [draining, overloaded, rate-limited, unavailable, maintenance, token-expired, access-changed, max-age]
        retryMs: {type: integer}
    Close:
      description: The stream ends. Don't come back.
      type: object
      required: [reason]
      properties:
        reason: {enum: [channel-deleted, revoked, complete, aborted, cancelled]}
    Problem:
      type: object
      required: [title, status, detail, reason]
      properties:
        title: {type: string}
        status: {type: integer}
        detail: {type: string, minLength: 1, description: "The cause, for a person."}
        reason:
          enum:
            [bad-request, unauthorized, forbidden, not-found, timeout, conflict, too-large,
             draining, overloaded, rate-limited, unavailable, maintenance]
