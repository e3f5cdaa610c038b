// What subscriptions and a multiplexer say to each other. It may cross from one tab to another.
import type { Ending } from "../attempt.js";
import type { Block } from "../blocks.js";
import type { Options } from "../options.js";

/** Subscriptions share only if they agree on both. */
export interface Gateway {
  /** Its route for shared connections. */
  url: string;
  /** Whether cookies go to another origin. */
  withCredentials: boolean;
}

/** The ending that a subscription is backing off from. */
export interface Retry {
  since: number;
  attempt: number;
}

/** Asks for a stream. */
export interface Join {
  type: "join";
  gateway: Gateway;
  id: string;
  /** The subscription. It has two streams while it renews its JWT. */
  owner: string;
  /** What follows `/channels/` in its own URL, with a query, but with no position. */
  path: string;
  position?: string;
  /** Its last stream never became ready, so this one is tried apart from the others. */
  trial: boolean;
  retry?: Retry;
  /** How long to go without sharing, if the gateway can't share. */
  aloneMs: number;
  /** The app's replacement. A subscription that has one stays in its own tab. */
  fetch?: Options["fetch"];
}

export interface Leave {
  type: "leave";
  gateway: Gateway;
  id: string;
}

/** A subscription will join between `from` and `until`, as `Date.now()` counts. It replaces the owner's last. */
export interface Expect {
  type: "expect";
  gateway: Gateway;
  owner: string;
  from: number;
  until: number;
  retry?: Retry;
}

export type Request = Join | Leave | Expect;

/** News of one stream. After `ended` and `alone` the multiplexer has forgotten it. */
export type Note =
  | { type: "sent" }
  | { type: "blocks"; blocks: Block[]; skewMs: number }
  | { type: "ended"; ending: Ending }
  | { type: "alone"; until: number }
  | { type: "rejoin" };

export const newId = (): string => Math.random().toString(36).slice(2);
