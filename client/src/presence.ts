// `tidegate/presence`: a subscription whose state also has its topics' members.
//
// It stands between a connection and its sink, and passes the lists on as changes of state. So the core needs to know
// nothing of them, and a tab that leads hands them to the others as it does the rest of its state.
import { isPermanent } from "./attempt.js";
import { sleep } from "./backoff.js";
import { filterOf } from "./filter.js";
import { subscribe, type Options, type State, type Subscription } from "./index.js";
import { applied, keeping, type Lists, type Report } from "./members.js";
import { onlyTransport } from "./poll.js";
import type { Change, Connect, Sink, Source } from "./source.js";

export type { Member, Presence } from "./members.js";

export interface PresenceState<Info = unknown> extends State {
  /** Each topic's members, as last heard. The same object until they change. */
  readonly presence: Lists<Info>;
}

export interface PresenceSubscription<T = unknown, Info = unknown> extends Subscription<T> {
  getState: () => PresenceState<Info>;
  subscribe: (listener: (state: PresenceState<Info>) => unknown) => () => void;
}

/** How often a subscription that polls asks for its lists, and how long it waits for them. */
const POLL_MS = 10_000;
/** What a stream calls an app's own event named `presence`. A poll doesn't, so that is done here. */
const RENAMED = "app.presence";

function withPresence<T>(url: string | URL, { events }: Options<T>): URL {
  const address = new URL(url, globalThis.document?.baseURI ?? globalThis.location?.href);
  address.searchParams.set("presence", "true");
  if (events?.includes(RENAMED)) address.searchParams.append("event", "presence");
  return address;
}

/** `subscribe`, with the members of each topic that it names without wildcards. Events don't wait for a handler. */
export function subscribeWithPresence<T = unknown, Info = unknown>(
  url: string | URL,
  options: Options<T> = {},
): PresenceSubscription<T, Info> {
  let lists: Lists = {};
  /** Where the lists reach the subscription's state. */
  let outer: Sink | undefined;
  /** Where this tab's own connection reports, while it has one that follows the rooms. */
  let own: Sink | undefined;
  /** The last poll that the gateway took. It has the current token. */
  let accepted: RequestInit | undefined;

  const send = (url: string, init: RequestInit): Promise<Response> => (options.fetch ?? fetch)(url, init);
  const update = (topic: string, report: Report): void =>
    own?.state({ presence: { ...lists, [topic]: applied(lists[topic], report) } });
  const keep = (wanted: (topic: string) => boolean): void => own?.state({ presence: keeping(lists, wanted) });

  async function fetchList(channel: URL, topic: string, signal: AbortSignal): Promise<void> {
    const url = new URL(channel);
    url.pathname += "/presence";
    url.searchParams.set("topic", topic);
    const response = await send(url.href, { ...accepted, signal });
    const body = await response.text();
    if (signal.aborted) return;
    if (response.ok) update(topic, JSON.parse(body) as Report);
    else if (isPermanent(response.status)) keep((other) => other !== topic);
  }

  async function pollLists(channel: URL, signal: AbortSignal): Promise<void> {
    const topics = channel.searchParams.getAll("topic").filter((topic) => !/[*>]/.test(topic));
    while (!signal.aborted) {
      const round = new AbortController();
      // A list that can't be had stays as it was, until the next round.
      for (const topic of topics) fetchList(channel, topic, round.signal).catch(() => undefined);
      await sleep(POLL_MS, signal);
      round.abort();
    }
  }

  function connectWithLists(channel: URL, sink: Sink, connect: (sink: Sink) => Source): Source {
    let state: Change = {};
    let polling: AbortController | undefined;
    // A read of added topics alone follows no room, and leaves the lists as they are.
    own = channel.searchParams.has("presence") ? sink : undefined;
    const source = connect({
      ...sink,
      frame(frame) {
        if (frame.envelope?.event === "presence") frame = { ...frame, envelope: { ...frame.envelope, event: RENAMED } };
        sink.frame(frame);
      },
      state(change) {
        state = { ...state, ...change };
        if (!own || state.status !== "connected" || state.transport !== "poll") {
          polling?.abort();
          polling = undefined;
        } else if (!polling) {
          void pollLists(channel, (polling = new AbortController()).signal);
        }
        sink.state(change);
      },
    });
    return {
      reconnect: source.reconnect,
      stop() {
        own = undefined;
        polling?.abort();
        source.stop();
      },
    };
  }

  const overrides: Options<T> = {
    // It depends on the app's own `fetch`, which the one below hides.
    get transport() {
      return onlyTransport(options);
    },
    async fetch(url, init) {
      const response = await send(url, init);
      if (response.ok && new URL(url).searchParams.has("wait")) accepted = init;
      return response;
    },
    onControl(name, data) {
      const body = JSON.parse(data) as Report & { topic: string; presence?: string[] };
      if (name === "presence") update(body.topic, body);
      // The channel may have been edited since the last stream.
      else if (name === "ready") keep((topic) => !!body.presence?.includes(topic));
    },
    onRetarget(url) {
      const { topics } = filterOf(url);
      outer?.state({ presence: keeping(lists, (topic) => topics.includes(topic)) });
    },
    shared: {
      user: "",
      open(channel, sink, connect) {
        if (!outer) sink.state({ presence: lists });
        outer = {
          ...sink,
          state({ presence = lists, ...change }) {
            const changed = presence !== lists && JSON.stringify(presence) !== JSON.stringify(lists);
            if (changed) lists = presence;
            if (changed || Object.keys(change).length) sink.state({ ...change, presence: lists });
          },
        };
        const alone: Connect = (sink, stream) => connectWithLists(channel, sink, (sink) => connect(sink, stream));
        return options.shared ? options.shared.open(channel, outer, alone, options) : alone(outer);
      },
    },
  };
  // Events that waited would stop the reading, and with it the lists.
  const defaults: Options<T> = { onEvent: () => undefined };
  // No copy, since a binding's options change.
  const merged = new Proxy(defaults, {
    get: (_, name: keyof Options<T>) => overrides[name] ?? options[name] ?? defaults[name],
  });
  const subscription = subscribe(withPresence(url, options), merged) as PresenceSubscription<T, Info>;
  return { ...subscription, retarget: (url) => subscription.retarget(withPresence(url, options)) };
}
