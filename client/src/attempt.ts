// One attempt to connect, as its transport sees it, and the request that both transports make.
import { retryAfterMs } from "./backoff.js";
import type { Options } from "./options.js";
import type { Sink } from "./source.js";
import type { Cause } from "./state.js";

/** How an attempt ended. */
export interface Ending extends Cause {
  /** The server asked for this long a wait. */
  waitMs?: number;
  final?: boolean;
}

export interface Attempt extends Omit<Sink, "state"> {
  url: URL;
  options: Pick<Options, "fetch" | "withCredentials" | "openTimeoutMs">;
  token?: string;
  /** How far the gateway's clock is ahead of this one, once an answer has told. */
  skewMs?: number;
  signal: AbortSignal;
  /** Ends the attempt unless it is called again within `ms`. */
  watch(ms: number): void;
  heard(): void;
  ready(): void;
  /** The stream's `retry:` field. */
  retry(ms: number): void;
  /** A control event, as it was written. */
  control(name: string, data: string): void;
  end(ending: Ending): void;
}

/** Reads an attempt's events until it ends. */
export type Transport = (attempt: Attempt) => Promise<void>;

/** Node says only "fetch failed", and keeps the why in `cause`. */
export const cutBy = (error?: Error, reason = "network"): Ending => ({
  reason,
  message: String(error?.cause ?? error),
});

/** Whether the same request would be refused again. A 401 isn't among them, since a fresh token may mend it. */
export const isPermanent = (status: number): boolean => [400, 403, 404, 431].includes(status);

export const send = async (
  options: Attempt["options"],
  url: URL,
  accept: string,
  token: string | undefined,
  init: RequestInit,
): Promise<Response> =>
  (options.fetch ?? fetch)(url.href, {
    // A token that a header can't carry gets a 401, where fetch would throw an error that quotes it.
    headers: token ? { accept, authorization: `Bearer ${token.trim().replace(/[^ -~]/g, "?")}` } : { accept },
    credentials: options.withCredentials ? "include" : "same-origin",
    cache: "no-store",
    ...init,
  });

export const typeOf = ({ headers }: Response): string => headers.get("content-type") ?? "no content type";

/** How far the gateway's clock is ahead of this one. Its header is rounded down to a second. */
export const skewOf = ({ headers }: Response): number => Date.parse(headers.get("date") ?? "") + 1000 - Date.now() || 0;

/** Why an answer isn't the one that was asked for: in the gateway's words, if it is the gateway's. */
export async function refusalOf(response: Response, reason = "http"): Promise<Cause> {
  const { status } = response;
  const type = typeOf(response);
  const problem = (type.includes("problem+json") ? await response.json() : {}) as { reason?: string; detail?: string };
  return {
    reason: problem.reason ?? reason,
    message: problem.detail ?? `The answer was HTTP ${status}, with ${type}`,
    status,
  };
}

/** Gives the response if it is a 200 of this media type. Else it ends the attempt. */
export async function request(attempt: Attempt, url: URL, accept: string): Promise<Response | undefined> {
  // In the query, the position needs no CORS preflight.
  const position = attempt.position();
  if (position) url.searchParams.set("lastEventId", position);
  const response = await send(attempt.options, url, accept, attempt.token, { signal: attempt.signal });
  const { status } = response;
  attempt.skewMs = skewOf(response);
  if (status === 200 && typeOf(response).startsWith(accept)) return response;

  const noRun = status === 204 && url.searchParams.has("run");
  attempt.end({
    ...(await refusalOf(response, noRun ? "no-run" : "http")),
    waitMs: retryAfterMs(response.headers.get("retry-after")),
    final: noRun || isPermanent(status),
  });
  return undefined;
}
