// The connection state that an app shows. It is plain data, so it can go into any store.

/** Why a connection ended. */
export interface Cause {
  /** For programs: the gateway's reason, or one of the client's own. */
  readonly reason: string;
  /** For people. */
  readonly message: string;
  /** The HTTP status of a refusal. */
  readonly status?: number;
}

export interface State {
  readonly status: "connecting" | "connected" | "backoff" | "closed";
  /** Which retry is running or comes next; 0 once connected. */
  readonly attempt: number;
  /** When the next attempt is due, as `Date.now()` counts. Null outside backoff, and while paused. */
  readonly nextAttemptAt: number | null;
  /** Why the last connection ended; null once connected. */
  readonly cause: Cause | null;
  /** When the gateway was last heard. It moves about once a second at most. */
  readonly lastHeardAt: number | null;
  /** With `tidegate/tabs`, `tab` while another tab holds the connection. */
  readonly transport: "stream" | "poll" | "tab";
  /** Whether events are waiting for `load`. */
  readonly loading: boolean;
}

export const INITIAL: State = {
  status: "connecting",
  attempt: 0,
  nextAttemptAt: null,
  cause: null,
  lastHeardAt: null,
  transport: "stream",
  loading: false,
};
