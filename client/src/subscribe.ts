// Puts a subscription together: a source of frames, the inbox that delivers them, and the state store.
import { createBookmark } from "./bookmark.js";
import { connect } from "./connection.js";
import { createCursor, withFilter } from "./cursor.js";
import { guard, report } from "./error.js";
import { filterOf, sameFilter, withTopics } from "./filter.js";
import { createInbox } from "./inbox.js";
import type { ChannelEvent } from "./event.js";
import type { Handler, Options } from "./options.js";
import { watchPage } from "./page.js";
import { createPublish, type Publish } from "./publish.js";
import type { Connect, Sink, Source } from "./source.js";
import { INITIAL, type Cause, type State } from "./state.js";
import { stream } from "./stream.js";
import { createTokens } from "./tokens.js";

/** Its functions need no `this`. Leaving a `for await` loop over it closes it. */
export interface Subscription<T = unknown> extends AsyncIterable<ChannelEvent<T>> {
  /** The same object until something changes. */
  getState: () => State;
  /** Calls `listener` at each change of state. Gives a function that stops that. */
  subscribe: (listener: (state: State) => unknown) => () => void;
  /** Adds a handler for the events of one name. Gives a function that removes it. */
  on: (name: string, handler: Handler<T>) => () => void;
  /** Connects again now, from the same position, even when closed. */
  reconnect: () => void;
  close: () => void;
  /** Follows these topics from now on, or with none, all that are granted. A topic that stays misses nothing. */
  setTopics: (topics?: readonly string[]) => void;
  /** Publishes `data` as JSON, with the subscription's credentials. It rejects with a `TidegateError`. */
  publish: Publish;
  /** @internal Goes on from the same position at another URL of the channel, with the options as they now are. */
  retarget: (url: string | URL) => void;
}

const PAUSED: Cause = { reason: "hidden", message: "Paused while the page is hidden" };

function channelUrl<T>(address: string | URL, options: Options<T>, topics = options.topics ?? []): URL {
  const { events = [], from } = options;
  const url = new URL(address, globalThis.document?.baseURI ?? globalThis.location?.href);
  if (!/^https?:$/.test(url.protocol)) throw new TypeError("A channel's URL starts with http:// or https://");
  url.pathname = url.pathname.replace(/\/$/, "");
  for (const topic of [topics].flat()) url.searchParams.append("topic", topic);
  for (const event of [events].flat()) url.searchParams.append("event", event);
  if (from) url.searchParams.set("from", from);
  return url;
}

/** Follows the channel at `url`: every event once and in order, or word of a gap. */
export function subscribe<T = unknown>(url: string | URL, handler?: Handler<T> | Options<T>): Subscription<T> {
  const options = typeof handler === "function" ? { onEvent: handler } : (handler ?? {});
  /** The URL as it was given, without what the options add. */
  let address = channelUrl(url, {});
  let target = channelUrl(address, options);
  const bookmark = createBookmark(target, options);
  const tokens = createTokens(options);

  const listeners = new Set<(state: State) => unknown>();
  let state = INITIAL;
  let cursor = createCursor(target, withFilter(bookmark.restored, filterOf(target)));
  let source: Source | undefined;
  /** Present until closed. */
  let life: AbortController | undefined;

  const update = (change: Partial<State>): void => {
    state = { ...state, ...change };
    for (const listener of [...listeners]) guard(() => listener(state));
  };
  const inbox = createInbox(
    options,
    (parts) => bookmark.save(target, parts),
    (loading) => update({ loading }),
  );
  const sink: Sink = {
    position: () => cursor.position(),
    changing: () => cursor.parts().length > 1,
    frame: (frame) => inbox.add(cursor.step(frame)),
    full: inbox.full,
    state(change) {
      if (change.status === "closed") finish(change);
      else if (change.status !== "connected" || arrive()) update(change);
    },
  };

  /** A replay is done. Gives whether the subscription is live, or else starts the next read of a change. */
  function arrive(): boolean {
    const arrived = source;
    inbox.add(cursor.level());
    // The app's `load` may have closed it, or changed the topics again.
    if (source !== arrived) return false;
    const next = cursor.next();
    if (!next) return true;
    disconnect();
    cursor = next;
    resume(true);
    return false;
  }

  function disconnect(): void {
    source?.stop();
    source = undefined;
  }

  function resume(force: boolean): void {
    const { url } = cursor;
    const alone: Connect = (sink, read = stream) => connect(url, options, tokens, sink, read);
    if (source) source.reconnect(force);
    else source = options.shared ? options.shared.open(url, sink, alone, options) : alone(sink);
  }

  function pause(): void {
    disconnect();
    update({ status: "backoff", nextAttemptAt: null, cause: PAUSED });
  }

  function start(): void {
    life = new AbortController();
    resume(true);
    watchPage(!!options.pauseWhenHidden, life.signal, pause, () => resume(false));
    inbox.reopen();
  }

  function finish(change: Partial<State>): void {
    const { cause = null } = change;
    inbox.close(cause);
    if (!life) return;
    life.abort();
    life = undefined;
    disconnect();
    update({ ...change, status: "closed", nextAttemptAt: null, cause });
    if (cause) report(options, cause);
  }

  function moveTo(next: URL): void {
    const filter = filterOf((target = next));
    cursor = createCursor(target, withFilter(cursor.parts(), filter));
    inbox.narrow(filter);
    bookmark.save(target);
    if (life) {
      life.abort();
      disconnect();
      start();
    }
    if (source) update({ status: "connecting", nextAttemptAt: null });
    options.onRetarget?.(target);
  }

  const close = (): void => finish({});
  start();
  return {
    getState: () => state,
    subscribe(listener) {
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
    on: inbox.on,
    reconnect: () => (life ? resume(true) : start()),
    close,
    setTopics(topics = []) {
      const next = channelUrl(withTopics(address, []), options, topics);
      if (!sameFilter(filterOf(next), filterOf(target))) moveTo(next);
    },
    publish: createPublish(() => target, options, tokens),
    retarget: (next) => moveTo(channelUrl((address = channelUrl(next, {})), options)),
    async *[Symbol.asyncIterator]() {
      try {
        yield* inbox.iterate();
      } finally {
        close();
      }
    },
  };
}
