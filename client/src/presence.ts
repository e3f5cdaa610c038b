// `tidegate/presence`: a subscription whose state also has its topics' members.
//
// It stands between a connection and its sink, and passes the lists on as changes of state. So the core needs to know
// nothing of them, and a tab that leads hands them to the others as it does the rest of its state.
import { isPermanent } from "./attempt.js";
import { sleep } from "./backoff.js";
import { subscribe, type Options, type State, type Subscription } from "./index.js";
import { applied, keeping, type Lists, type Report } from "./members.js";
import type { Change, Sink, Source } from "./source.js";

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

/** `subscribe`, with the members of each topic that it names without wildcards. Events don't wait for a handler. */
export function subscribeWithPresence<T = unknown, Info = unknown>(
  url: string | URL,
  options: Options<T> = {},
): PresenceSubscription<T, Info> {
  const address = new URL(url, globalThis.document?.baseURI ?? globalThis.location?.href);
  address.searchParams.set("presence", "true");
  if (options.events?.includes(RENAMED)) address.searchParams.append("event", "presence");
  let lists: Lists = {};
  let opened = false;
  /** Where this tab's own connection reports, while it has one. */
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
    own = sink;
    const source = connect({
      ...sink,
      frame(frame) {
        if (frame.envelope?.event === "presence") frame = { ...frame, envelope: { ...frame.envelope, event: RENAMED } };
        sink.frame(frame);
      },
      state(change) {
        state = { ...state, ...change };
        if (state.status !== "connected" || state.transport !== "poll") {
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
    shared: {
      user: "",
      open(channel, sink, connect) {
        const outer: Sink = {
          ...sink,
          state({ presence = lists, ...change }) {
            const changed = presence !== lists && JSON.stringify(presence) !== JSON.stringify(lists);
            if (changed) lists = presence;
            if (changed || Object.keys(change).length) sink.state({ ...change, presence: lists });
          },
        };
        const alone = (sink: Sink): Source => connectWithLists(channel, sink, connect);
        if (!opened) sink.state({ presence: lists });
        opened = true;
        return options.shared ? options.shared.open(channel, outer, alone) : alone(outer);
      },
    },
  };
  // Events that waited would stop the reading, and with it the lists.
  const defaults: Options<T> = { onEvent: () => undefined };
  // No copy, since a binding's options change.
  const merged = new Proxy(defaults, {
    get: (_, name: keyof Options<T>) => overrides[name] ?? options[name] ?? defaults[name],
  });
  return subscribe(address, merged) as PresenceSubscription<T, Info>;
}
