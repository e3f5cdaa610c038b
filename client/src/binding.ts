// What the React and Vue bindings have in common: a subscription that follows options as they change.
import { filterOf, withTopics } from "./filter.js";
import { TidegateError, type Options, type State, type Subscription } from "./index.js";
import { INITIAL } from "./state.js";

/** A channel's URL, or nothing while there is none to follow. */
export type Address = string | URL | null | undefined;

/** `subscribe`, or one like it. It is passed in, so that a bundler can leave out the one that isn't used. */
export type Open<T> = (url: string | URL, options: Options<T>) => Subscription<T>;

export type Controls = Pick<Subscription, "reconnect" | "close" | "publish">;

/** What a component asks for, in a form that can be compared. Callbacks are no part of it. */
export interface Wish {
  /** The channel, and the run if it names one. A position means nothing in another. */
  channel?: string;
  /** Whose tabs share. One user's position is no other's. */
  user?: string;
  /** All else that a connection is made from. */
  request?: string;
  /** A token given as text, or whether there is a function for it. */
  token?: string | boolean;
}

/** A subscription's state, and the wish that it was serving. */
export interface Seen {
  wish: Wish;
  state: State;
}

export const NO_LISTS = {};

const IDLE: State = { ...INITIAL, status: "closed" };

export function wishOf<T>(address: Address, options: Options<T>): Wish {
  if (!address) return {};
  const { topics = [], events = [], from, persist, shared, pauseWhenHidden, transport, withCredentials } = options;
  // A server has no page to resolve against, and the path is all that is compared here.
  const url = new URL(address, globalThis.document?.baseURI ?? globalThis.location?.href ?? "http://localhost");
  const own = filterOf(url);
  const sets = [own.topics.concat(topics), own.events.concat(events)].map((names) => [...new Set(names)].sort());
  const query = [...withTopics(url, []).searchParams].sort();
  const flags = [!!pauseWhenHidden, !!withCredentials];
  return {
    channel: `${url.origin}${url.pathname.replace(/\/$/, "")} ${url.searchParams.get("run")}`,
    user: shared?.user || undefined,
    request: JSON.stringify([sets, query, from, persist, shared, transport, flags]),
    token: typeof options.token === "string" ? options.token : !!options.token,
  };
}

const startsAfresh = (before: Wish, now: Wish): boolean =>
  before.channel !== now.channel || (!!before.user && !!now.user && before.user !== now.user);

/** What to show for `wish`. A render comes before the subscription has heard of it. */
export function stateFor(wish: Wish, seen?: Seen): State {
  if (!wish.channel) return IDLE;
  if (!seen || startsAfresh(seen.wish, wish)) return INITIAL;
  const outdated = seen.wish.request !== wish.request && seen.state.status === "connected";
  return outdated ? { ...seen.state, status: "connecting" } : seen.state;
}

export interface Binding<T> {
  /** Brings the subscription in line with the component. */
  follow(url: Address, options: Options<T>): void;
  stop(): void;
  controls: Controls;
}

export function createBinding<T>(open: Open<T>, show: (seen?: Seen) => void): Binding<T> {
  let latest: Options<T> = {};
  let wish: Wish = {};
  let subscription: Subscription<T> | undefined;
  let unsubscribe: (() => void) | undefined;
  // A component has no loop, so events never wait for one.
  const defaults: Options<T> = { onEvent: () => undefined };
  const live = new Proxy(defaults, { get: (_, name: keyof Options<T>) => latest[name] ?? defaults[name] });

  function stop(): void {
    unsubscribe?.();
    subscription?.close();
    subscription = unsubscribe = undefined;
    wish = {};
  }

  return {
    follow(url, options) {
      const [before, now] = [wish, wishOf(url, options)];
      const afresh = startsAfresh(before, now);
      if (afresh) stop();
      latest = options;
      // The last user is remembered through a time without one.
      wish = afresh ? now : { ...now, user: now.user ?? before.user };
      if (!url) return afresh ? show() : undefined;
      if (!subscription) {
        subscription = open(url, live);
        unsubscribe = subscription.subscribe((state) => show({ wish, state }));
      } else if (before.request !== now.request) {
        subscription.retarget(url);
        if (subscription.getState().status === "closed") subscription.reconnect();
      } else {
        return before.token === now.token ? undefined : subscription.reconnect();
      }
      show({ wish, state: subscription.getState() });
    },
    stop,
    controls: {
      reconnect: () => subscription?.reconnect(),
      close: () => subscription?.close(),
      publish: (...event) =>
        subscription?.publish(...event) ??
        Promise.reject(new TidegateError({ reason: "closed", message: "There is no subscription to publish with" })),
    },
  };
}
