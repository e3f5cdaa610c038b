# Generated from crds/src by `make crd`. Don't edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ssechannels.tidegate.dev
spec:
  group: tidegate.dev
  names:
    kind: SseChannel
    plural: ssechannels
    shortNames:
    - sse
    singular: ssechannel
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].reason
      name: Reason
      type: string
    - jsonPath: .status.subscribers
      name: Subscribers
      type: integer
    - jsonPath: .status.gateways
      name: Gateways
      type: string
    - jsonPath: .status.path
      name: Path
      type: string
    - jsonPath: .status.url
      name: URL
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A channel of Server-Sent Events, served by every gateway at /channels/NAMESPACE/NAME.
        properties:
          spec:
            description: Who may read and publish, and how long events are kept. Only `access` is required.
            properties:
              access:
                description: "Who may subscribe: exactly one of `anonymous: true`, `jwt` and `callback`."
                properties:
                  anonymous:
                    description: Lets anybody who can reach a gateway read every topic.
                    type: boolean
                  callback:
                    description: Asks the app about each subscriber. The operator's --allow-callbacks must name this namespace.
                    properties:
                      cookies:
                        description: The only cookies that are passed on.
                        items:
                          maxLength: 255
                          type: string
                          x-kubernetes-validations:
                          - message: must be a cookie's name, such as session (at most 255 bytes)
                            rule: size(bytes(self)) <= 255 && self.matches(r'^[-0-9A-Za-z!#$%&*+.^_|~]+$')
                        maxItems: 64
                        type: array
                      maxCalls:
                        description: How many calls each gateway may have under way. Absent, 512.
                        format: int32
                        maximum: 4096.0
                        minimum: 1.0
                        type: integer
                      service:
                        description: The app's route, on a Service in the channel's namespace. It is called over plain HTTP.
                        properties:
                          name:
                            description: The Service's name.
                            maxLength: 63
                            type: string
                            x-kubernetes-validations:
                            - message: must be the name of a Service in the channel's namespace, with no dot (at most 63 bytes)
                              rule: size(bytes(self)) <= 63 && self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                          path:
                            description: The route's path.
                            maxLength: 1024
                            type: string
                            x-kubernetes-validations:
                            - message: must be a path that starts with /, such as /sse/authorize (at most 1024 bytes)
                              rule: size(bytes(self)) <= 1024 && self.matches(r'^/[^#\p{Z}\p{Cc}]*$')
                          port:
                            description: The number of its port.
                            format: int32
                            maximum: 65535.0
                            minimum: 1.0
                            type: integer
                        required:
                        - name
                        - path
                        - port
                        type: object
                      timeout:
                        default: 2s
                        description: How long a subscriber waits for the answer.
                        maxLength: 64
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration of 10ms or more, in whole d, h, m, s and ms, such as 90s, 1h30m or 7d
                          rule: self != '' && self.matches('^([1-9][0-9]{0,3}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$') && (self.contains('d') || duration(self) >= duration('10ms'))
                        - message: must be 30s or less
                          rule: "!self.contains('d') && duration(self) <= duration('30s')"
                      url:
                        description: "Instead of `service`: the route's HTTPS address. Redirects aren't followed."
                        maxLength: 2048
                        type: string
                        x-kubernetes-validations:
                        - message: must be an https:// URL with no user or password (at most 2048 bytes)
                          rule: size(bytes(self)) <= 2048 && self.matches(r'^https?://(([-.\w]|[^\x00-\x7F])+|\[[0-9A-Fa-f:.]+\])(:([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?([/?][^\p{Z}\p{Cc}]*)?$')
                        - message: "must start with https://: for an app in the cluster, use service (tidegate dev alone takes http://, for localhost)"
                          rule: self.startsWith('https://')
                    type: object
                    x-kubernetes-validations:
                    - message: set exactly one of service and url
                      rule: has(self.service) != has(self.url)
                  jwt:
                    description: Requires a JWT from each subscriber, verified by one of `jwksUrl`, `publicKey` and `secretRef`, or else by the keys of `issuer`.
                    properties:
                      audience:
                        description: What a JWT's `aud` must hold. This or `audiences`, which takes a list, is required unless the key is `secretRef`.
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - message: must be one line of text, and not empty (at most 1024 bytes)
                          rule: size(bytes(self)) <= 1024 && self.matches(r'^[^\p{Cc}]+$')
                      audienceClaim:
                        description: The claim that holds the audience, such as `client_id`. Absent, `aud`.
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - message: must be one line of text, and not empty (at most 1024 bytes)
                          rule: size(bytes(self)) <= 1024 && self.matches(r'^[^\p{Cc}]+$')
                      audiences:
                        description: "Instead of `audience`: the JWT must be for any one of these."
                        items:
                          maxLength: 1024
                          type: string
                          x-kubernetes-validations:
                          - message: must be one line of text, and not empty (at most 1024 bytes)
                            rule: size(bytes(self)) <= 1024 && self.matches(r'^[^\p{Cc}]+$')
                        maxItems: 64
                        type: array
                      cookie:
                        description: A cookie that may carry the JWT.
                        maxLength: 255
                        type: string
                        x-kubernetes-validations:
                        - message: must be a cookie's name, such as session (at most 255 bytes)
                          rule: size(bytes(self)) <= 255 && self.matches(r'^[-0-9A-Za-z!#$%&*+.^_|~]+$')
                      header:
                        description: A header that may carry the JWT, as a sign-in proxy sets it. It is tried last.
                        maxLength: 255
                        type: string
                        x-kubernetes-validations:
                        - message: must be a header's name, such as Cf-Access-Jwt-Assertion (at most 255 bytes)
                          rule: size(bytes(self)) <= 255 && self.matches(r'^[-0-9A-Za-z_]+$')
                      issuer:
                        description: What a JWT's `iss` must be. With no `jwksUrl`, `publicKey` or `secretRef`, its keys are found by OpenID discovery.
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - message: must be one line of text, and not empty (at most 1024 bytes)
                          rule: size(bytes(self)) <= 1024 && self.matches(r'^[^\p{Cc}]+$')
                      jwksUrl:
                        description: The HTTPS address of the issuer's key set. Redirects aren't followed.
                        maxLength: 2048
                        type: string
                        x-kubernetes-validations:
                        - message: must be an https:// URL with no user or password (at most 2048 bytes)
                          rule: size(bytes(self)) <= 2048 && self.matches(r'^https?://(([-.\w]|[^\x00-\x7F])+|\[[0-9A-Fa-f:.]+\])(:([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?([/?][^\p{Z}\p{Cc}]*)?$')
                        - message: must start with https:// (tidegate dev alone takes http://, for localhost)
                          rule: self.startsWith('https://')
                      publicKey:
                        description: An RSA, ECDSA or Ed25519 public key, or a certificate that holds one, in PEM.
                        maxLength: 8192
                        type: string
                        x-kubernetes-validations:
                        - message: must be PEM that starts with -----BEGIN PUBLIC KEY----- or -----BEGIN CERTIFICATE-----, and never a private key (at most 8192 bytes)
                          rule: size(bytes(self)) <= 8192 && self.matches(r'^[ \t\r\n]*-----BEGIN ((RSA )?PUBLIC KEY|CERTIFICATE)-----')
                      secretRef:
                        description: "The key for HS256, HS384 and HS512: the value's exact bytes, with any last newline."
                        properties:
                          key:
                            description: A key of that Secret.
                            maxLength: 253
                            type: string
                            x-kubernetes-validations:
                            - message: "must be a Secret's key: letters, digits, '-', '_' and '.' (at most 253 bytes)"
                              rule: size(bytes(self)) <= 253 && self.matches(r'^[-._a-zA-Z0-9]+$')
                          name:
                            description: A Secret in the channel's namespace.
                            maxLength: 253
                            type: string
                            x-kubernetes-validations:
                            - message: must be the name of a Secret in the channel's namespace (at most 253 bytes)
                              rule: size(bytes(self)) <= 253 && self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                        required:
                        - key
                        - name
                        type: object
                      subjectClaim:
                        description: The claim that holds the user id, for limits, revocation and presence, such as `oid`. Absent, `sub`.
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - message: must be one line of text, and not empty (at most 1024 bytes)
                          rule: size(bytes(self)) <= 1024 && self.matches(r'^[^\p{Cc}]+$')
                      topics:
                        description: What every valid JWT may read, such as `news` or `user.{sub}.>`, where `{sub}` is filled in from the JWT's claim. With neither this nor `topicsClaim`, a valid JWT reads everything.
                        items:
                          maxLength: 255
                          type: string
                          x-kubernetes-validations:
                          - message: "must be a topic pattern such as user.{sub}.>: no whitespace or empty segment, * as a whole segment, > as the last (at most 255 bytes)"
                            rule: size(bytes(self)) <= 255 && self.matches(r'^(([*]|([^.*>{}\p{Z}\p{Cc}]|[{][^{}]+[}])+)[.])*(([*]|([^.*>{}\p{Z}\p{Cc}]|[{][^{}]+[}])+)|>)$')
                        maxItems: 64
                        type: array
                      topicsClaim:
                        description: A claim that lists further topic patterns that its JWT may read. Dots lead into objects, as in `realm_access.roles`.
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - message: must be one line of text, and not empty (at most 1024 bytes)
                          rule: size(bytes(self)) <= 1024 && self.matches(r'^[^\p{Cc}]+$')
                    type: object
                    x-kubernetes-validations:
                    - message: set exactly one of jwksUrl, publicKey and secretRef, or only issuer for OpenID discovery
                      rule: "[has(self.jwksUrl), has(self.publicKey), has(self.secretRef)].exists_one(given, given) || has(self.issuer) && !(has(self.jwksUrl) || has(self.publicKey) || has(self.secretRef))"
                    - message: for OpenID discovery, issuer must be an https:// URL with no user, query or fragment (tidegate dev alone takes http://, for localhost)
                      rule: has(self.jwksUrl) || has(self.publicKey) || has(self.secretRef) || !has(self.issuer) || self.issuer.matches('^https://[^/?#@ ]+(/[^?# ]*)?$')
                    - message: audience is required with jwksUrl, publicKey and discovery, or the issuer's tokens for any service would pass
                      rule: has(self.audience) || has(self.audiences) || has(self.secretRef)
                    - message: audiences must list at least one, and stands instead of audience
                      rule: "!has(self.audiences) || size(self.audiences) > 0 && !has(self.audience)"
                    - message: audienceClaim needs an audience to compare the claim with
                      rule: "!has(self.audienceClaim) || has(self.audience) || has(self.audiences)"
                type: object
                x-kubernetes-validations:
                - message: "set exactly one of anonymous: true, jwt and callback"
                  rule: "[has(self.anonymous) && self.anonymous, has(self.jwt), has(self.callback)].exists_one(given, given)"
              cors:
                description: The web pages on other origins that may read the channel. Absent, none may.
                properties:
                  allowCredentials:
                    default: false
                    description: Lets those pages send cookies. Never with `*`.
                    type: boolean
                  allowedOrigins:
                    default: []
                    description: Origins such as `https://app.example.com`, `https://*.example.com` or `http://localhost:*`, or `*` for any.
                    items:
                      maxLength: 300
                      type: string
                      x-kubernetes-validations:
                      - message: must be * or an origin with no path, such as https://app.example.com, https://*.example.com or http://localhost:* (at most 300 bytes)
                        rule: size(bytes(self)) <= 300 && self.matches(r'^([*]|[A-Za-z][-+.0-9A-Za-z]*://([*][.])?(([-.\w]|[^\x00-\x7F])+|\[[0-9A-Fa-f:.]+\])(:([*]|[0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?/?)$')
                    maxItems: 64
                    type: array
                type: object
                x-kubernetes-validations:
                - message: "allowCredentials can't go with the origin *: list the origins"
                  rule: "!(self.allowCredentials && '*' in self.allowedOrigins)"
              heartbeat:
                default:
                  interval: 15s
                  mode: Event
                description: What a subscriber gets after a silence, so that proxies keep its connection and it can tell a dead one.
                properties:
                  interval:
                    default: 15s
                    description: The longest silence. Keep it below your proxies' idle timeouts.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration of 1s or more, in whole d, h, m, s and ms, such as 90s, 1h30m or 7d
                      rule: self != '' && self.matches('^([1-9][0-9]{0,3}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$') && (self.contains('d') || duration(self) >= duration('1000ms'))
                  mode:
                    default: Event
                    description: "`Event` sends a `ping` event, which a page can see. `Comment` sends a comment, which it can't."
                    enum:
                    - Event
                    - Comment
                    type: string
                type: object
              limits:
                default:
                  maxEventSize: 256Ki
                description: Bounds on events and subscribers.
                properties:
                  connectsPerMinute:
                    description: How many times a minute a client may connect to each gateway.
                    format: int32
                    maximum: 2000000000.0
                    minimum: 1.0
                    type: integer
                  maxEventSize:
                    default: 256Ki
                    description: The largest event's data. NATS's max_payload, 1Mi by default, bounds it too.
                    maxLength: 64
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size from 1 byte to 8Mi, such as 4096, 256Ki or 1.5M
                      rule: "type(self) == int ? self >= 1 && self <= 8388608 : self.matches('^[0-9]{1,18}([.][0-9]{1,3})?([kMGTP]|[KMGTP]i|[eE][0-9]{1,2})?$') && quantity(self).isGreaterThan(quantity('0')) && !quantity(self).isGreaterThan(quantity('8388608'))"
                  maxStreamAge:
                    description: About how long a subscriber stays before it is asked to reconnect, which spreads load over new gateways.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration of 1s or more, in whole d, h, m, s and ms, such as 90s, 1h30m or 7d
                      rule: self != '' && self.matches('^([1-9][0-9]{0,3}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$') && (self.contains('d') || duration(self) >= duration('1000ms'))
                  maxStreamsPerClient:
                    description: How many open streams a client may have on each gateway. A client is a user id, or else an address.
                    format: int32
                    maximum: 2000000000.0
                    minimum: 1.0
                    type: integer
                  maxSubscribers:
                    description: How many subscribers each gateway takes.
                    format: int32
                    maximum: 2000000000.0
                    minimum: 1.0
                    type: integer
                type: object
              maintenance:
                description: While set, subscribers are sent away. Publishing goes on, and they miss nothing that is retained.
                properties:
                  retry:
                    default: 60s
                    description: How long subscribers stay away before they try again.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration of 1ms or more, in whole d, h, m, s and ms, such as 90s, 1h30m or 7d
                      rule: self != '' && self.matches('^([1-9][0-9]{0,3}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$') && (self.contains('d') || duration(self) >= duration('1ms'))
                type: object
              presence:
                description: Keeps a list of who is subscribed to some topics. It needs `access.jwt` or `access.callback`.
                properties:
                  infoClaim:
                    description: A JWT claim of up to 1 KiB, which is shown with its member. With a callback, put `info` in the answer instead.
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: must be one line of text, and not empty (at most 1024 bytes)
                      rule: size(bytes(self)) <= 1024 && self.matches(r'^[^\p{Cc}]+$')
                  topics:
                    description: The topics that have members, such as `room.*`.
                    items:
                      maxLength: 255
                      type: string
                      x-kubernetes-validations:
                      - message: "must be a topic pattern such as room.*: no whitespace or empty segment, * as a whole segment, > as the last (at most 255 bytes)"
                        rule: size(bytes(self)) <= 255 && self.matches(r'^(([*]|[^.*>\p{Z}\p{Cc}]+)[.])*([*>]|[^.*>\p{Z}\p{Cc}]+)$')
                    maxItems: 64
                    type: array
                required:
                - topics
                type: object
                x-kubernetes-validations:
                - message: topics must list at least one, such as room.*
                  rule: size(self.topics) > 0
              publish:
                description: Turns publishing over HTTP on. Publishing straight to NATS needs nothing here.
                properties:
                  subscribers:
                    description: Lets subscribers publish, with the credentials that they read with. It needs `access.jwt` or `access.callback`.
                    properties:
                      perMinute:
                        description: How many events a minute each user may publish through each gateway. Absent, 600.
                        format: int32
                        maximum: 2000000000.0
                        minimum: 1.0
                        type: integer
                      topics:
                        description: What a subscriber may publish to, of the topics that it may read, such as `typing.{org}.*`. With a callback, put `publish` in the answer instead.
                        items:
                          maxLength: 255
                          type: string
                          x-kubernetes-validations:
                          - message: "must be a topic pattern such as user.{sub}.>: no whitespace or empty segment, * as a whole segment, > as the last (at most 255 bytes)"
                            rule: size(bytes(self)) <= 255 && self.matches(r'^(([*]|([^.*>{}\p{Z}\p{Cc}]|[{][^{}]+[}])+)[.])*(([*]|([^.*>{}\p{Z}\p{Cc}]|[{][^{}]+[}])+)|>)$')
                        maxItems: 64
                        type: array
                    type: object
                  tokenSecretRef:
                    description: "The publish tokens: up to 64, one a line, trimmed. Keep two lines while you rotate one. Required, unless there is `subscribers`."
                    properties:
                      key:
                        description: A key of that Secret.
                        maxLength: 253
                        type: string
                        x-kubernetes-validations:
                        - message: "must be a Secret's key: letters, digits, '-', '_' and '.' (at most 253 bytes)"
                          rule: size(bytes(self)) <= 253 && self.matches(r'^[-._a-zA-Z0-9]+$')
                      name:
                        description: A Secret in the channel's namespace.
                        maxLength: 253
                        type: string
                        x-kubernetes-validations:
                        - message: must be the name of a Secret in the channel's namespace (at most 253 bytes)
                          rule: size(bytes(self)) <= 253 && self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                    required:
                    - key
                    - name
                    type: object
                type: object
                x-kubernetes-validations:
                - message: set tokenSecretRef, subscribers or both
                  rule: has(self.tokenSecretRef) || has(self.subscribers)
              retention:
                description: How much history the channel's own JetStream stream keeps. Absent, its defaults apply.
                properties:
                  deletionPolicy:
                    default: Retain
                    description: Whether the JetStream stream and its events outlive this resource.
                    enum:
                    - Retain
                    - Delete
                    type: string
                  maxAge:
                    default: 1h
                    description: How long an event is kept.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration of 100ms or more, in whole d, h, m, s and ms, such as 90s, 1h30m or 7d
                      rule: self != '' && self.matches('^([1-9][0-9]{0,3}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$') && (self.contains('d') || duration(self) >= duration('100ms'))
                  maxBytes:
                    default: 64Mi
                    description: How many bytes are kept. NATS reserves this much up front, on every replica.
                    maxLength: 64
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size from 1 byte to 1Pi, such as 4096, 256Ki or 1.5M
                      rule: "type(self) == int ? self >= 1 && self <= 1125899906842624 : self.matches('^[0-9]{1,18}([.][0-9]{1,3})?([kMGTP]|[KMGTP]i|[eE][0-9]{1,2})?$') && quantity(self).isGreaterThan(quantity('0')) && !quantity(self).isGreaterThan(quantity('1125899906842624'))"
                  maxEvents:
                    description: How many events are kept.
                    format: int32
                    maximum: 2000000000.0
                    minimum: 1.0
                    type: integer
                  maxEventsPerTopic:
                    description: How many events each topic keeps. A newer event replaces the oldest, which causes no gap. When the channel is full, it accepts only events that replace one.
                    format: int32
                    maximum: 2000000000.0
                    minimum: 1.0
                    type: integer
                  replicas:
                    description: How many NATS servers keep a copy. Absent, the operator's --default-replicas.
                    format: int32
                    maximum: 5.0
                    minimum: 1.0
                    type: integer
                  storage:
                    default: File
                    description: Where NATS keeps events. It can't change later.
                    enum:
                    - File
                    - Memory
                    type: string
                type: object
              retry:
                default: 2s
                description: How long a client waits before it reconnects. Each subscriber gets a jittered value.
                maxLength: 64
                type: string
                x-kubernetes-validations:
                - message: must be a duration of 1ms or more, in whole d, h, m, s and ms, such as 90s, 1h30m or 7d
                  rule: self != '' && self.matches('^([1-9][0-9]{0,3}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$') && (self.contains('d') || duration(self) >= duration('1ms'))
              revoke:
                description: Adds revoke tokens, which a channel with no `publish` needs to sign users out. A publish token may always revoke. It needs `access.jwt` or `access.callback`.
                properties:
                  tokenSecretRef:
                    description: "The revoke tokens, which may revoke and do nothing else: up to 64, one a line, trimmed."
                    properties:
                      key:
                        description: A key of that Secret.
                        maxLength: 253
                        type: string
                        x-kubernetes-validations:
                        - message: "must be a Secret's key: letters, digits, '-', '_' and '.' (at most 253 bytes)"
                          rule: size(bytes(self)) <= 253 && self.matches(r'^[-._a-zA-Z0-9]+$')
                      name:
                        description: A Secret in the channel's namespace.
                        maxLength: 253
                        type: string
                        x-kubernetes-validations:
                        - message: must be the name of a Secret in the channel's namespace (at most 253 bytes)
                          rule: size(bytes(self)) <= 253 && self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                    required:
                    - key
                    - name
                    type: object
                required:
                - tokenSecretRef
                type: object
              runs:
                description: "Turns runs on: uploads whose events are stored as they arrive, and whose readers learn how they end. It needs `publish.tokenSecretRef`, and can't go with `retention.maxEventsPerTopic`."
                properties:
                  idleTimeout:
                    default: 5m
                    description: A run that gets nothing for this long is aborted. A reader waits as long for a named run to start.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration of 1s or more, in whole d, h, m, s and ms, such as 90s, 1h30m or 7d
                      rule: self != '' && self.matches('^([1-9][0-9]{0,3}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$') && (self.contains('d') || duration(self) >= duration('1000ms'))
                type: object
              source:
                description: Serves a JetStream stream that exists, instead of `retention` and `publish`. Tidegate never changes it. `source` can't be added to a channel or removed from it later.
                properties:
                  stream:
                    description: The JetStream stream. The operator's --allow-source must name it for this namespace.
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be the name of a JetStream stream (at most 255 bytes)
                      rule: size(bytes(self)) <= 255 && self.matches(r'^[^.*>/\\\p{Z}\p{Cc}]+$')
                  subjectPrefix:
                    description: "What precedes the topic in its NATS subjects: with `orders`, the NATS subject `orders.eu` is the topic `eu`."
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be dot-separated segments with no wildcard, whitespace or last dot, such as orders.eu (at most 255 bytes)
                      rule: size(bytes(self)) <= 255 && self.matches(r'^[^.*>\p{Z}\p{Cc}]+([.][^.*>\p{Z}\p{Cc}]+)*$')
                required:
                - stream
                - subjectPrefix
                type: object
              transient:
                description: "Makes some topics transient: their events are never stored, and may be lost with no gap. It needs `publish`."
                properties:
                  topics:
                    description: The transient topics, such as `typing.>`.
                    items:
                      maxLength: 255
                      type: string
                      x-kubernetes-validations:
                      - message: "must be a topic pattern such as room.*: no whitespace or empty segment, * as a whole segment, > as the last (at most 255 bytes)"
                        rule: size(bytes(self)) <= 255 && self.matches(r'^(([*]|[^.*>\p{Z}\p{Cc}]+)[.])*([*>]|[^.*>\p{Z}\p{Cc}]+)$')
                    maxItems: 64
                    type: array
                required:
                - topics
                type: object
                x-kubernetes-validations:
                - message: topics must list at least one, such as typing.*
                  rule: size(self.topics) > 0
                - message: "topics are the same for everybody, and take no {claim}: write * in its place"
                  rule: self.topics.all(topic, !topic.contains('{'))
            required:
            - access
            type: object
            x-kubernetes-validations:
            - message: source serves a stream that others own, so it can't go with retention or publish
              rule: "!has(self.source) || !(has(self.retention) || has(self.publish))"
            - message: revoke needs access.jwt or access.callback, since anonymous subscribers have no subject to revoke
              rule: "!has(self.revoke) || has(self.access.jwt) || has(self.access.callback)"
            - message: presence needs access.jwt or access.callback, since anonymous subscribers have no subject to list
              rule: "!has(self.presence) || has(self.access.jwt) || has(self.access.callback)"
            - message: "presence.infoClaim needs access.jwt: with a callback, put info in the answer"
              rule: "!has(self.presence) || !has(self.presence.infoClaim) || has(self.access.jwt)"
            - message: runs needs publish.tokenSecretRef, and can't go with retention.maxEventsPerTopic, which would drop a run's events
              rule: "!has(self.runs) || has(self.publish) && has(self.publish.tokenSecretRef) && !(has(self.retention) && has(self.retention.maxEventsPerTopic))"
            - message: publish.subscribers needs access.jwt or access.callback, since anonymous subscribers have no subject
              rule: "!has(self.publish) || !has(self.publish.subscribers) || has(self.access.jwt) || has(self.access.callback)"
            - message: with access.jwt, publish.subscribers.topics must list at least one, such as typing.*
              rule: "!has(self.publish) || !has(self.publish.subscribers) || !has(self.access.jwt) || has(self.publish.subscribers.topics) && size(self.publish.subscribers.topics) > 0"
            - message: "publish.subscribers.topics needs access.jwt: with a callback, put publish in the answer"
              rule: "!has(self.publish) || !has(self.publish.subscribers) || !has(self.access.callback) || !has(self.publish.subscribers.topics)"
            - message: transient needs publish, since transient events are published over HTTP
              rule: "!has(self.transient) || has(self.publish)"
            - message: "source can't be added or removed: delete the channel and create it again"
              rule: has(self.source) == has(oldSelf.source)
            - message: "retention.storage can't change: delete the channel under deletionPolicy Delete and create it again"
              rule: "(has(self.retention) ? self.retention.storage : 'File') == (has(oldSelf.retention) ? oldSelf.retention.storage : 'File')"
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw.
            properties:
              conditions:
                description: "Ready: every live gateway serves this generation. Reconciling: it is on its way there. Stalled: it needs your help, and the message says how."
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed. If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              gateways:
                description: The gateways that serve this generation, of those alive, such as 2/2.
                type: string
              observedGeneration:
                description: The `metadata.generation` that this status describes.
                format: int64
                type: integer
              path:
                description: Where every gateway serves the channel.
                type: string
              stream:
                description: The JetStream stream that holds the events.
                type: string
              subject:
                description: "The NATS subjects of the events: publish with a topic in place of `>`."
                type: string
              subscribers:
                description: The open streams on all gateways. It may lag by some seconds.
                format: int64
                type: integer
              url:
                description: The path under the operator's --public-url, if it has one.
                type: string
            type: object
        required:
        - spec
        title: SseChannel
        type: object
        x-kubernetes-validations:
        - message: "metadata.name must be a DNS label: at most 63 lower-case letters, digits and hyphens"
          rule: size(self.metadata.name) <= 63 && !self.metadata.name.contains('.')
    served: true
    storage: true
    subresources:
      status: {}
