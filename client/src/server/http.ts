// Sends a request to a channel with its publish token, and repeats it until the answer is a lasting one.
import { after, retryAfterMs, sleep } from "../backoff.js";
import { TidegateError } from "../index.js";

const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 1000;
const WRONG_TOKEN = "The publish token was refused: check the option token";

export interface ChannelOptions {
  /** The publish token. The whitespace around it is trimmed. */
  token: string;
  /** For how long a request that fails is repeated, while its run doesn't advance. Default: 60,000. */
  retryForMs?: number;
  /** How long one try waits for its answer. Default: 10,000. */
  timeoutMs?: number;
  /** Replaces the global `fetch`, to add headers or an agent. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

/** A request that is safe to repeat. */
export interface Call {
  method: "GET" | "POST" | "DELETE";
  /** What follows the channel's URL. */
  path: string;
  query?: Record<string, string | number | null | undefined>;
  type?: string;
  body?: string;
  signal?: AbortSignal;
  /** Called for each try that has failed, and is about to be repeated. */
  onRetry?: () => void;
  /** Asked after a timeout, and before giving up. If the request's work has advanced, `retryForMs` starts again. */
  hasAdvanced?: () => Promise<boolean>;
  /** Makes one try only. */
  isOnce?: boolean;
}

export interface Answer {
  status: number;
  /** Empty if the body is no JSON object. */
  json: Record<string, unknown>;
  /** What to tell the app if this isn't the answer that it wanted. */
  error(): TidegateError;
}

export type Http = (call: Call) => Promise<Answer>;

const isTemporary = (status: number): boolean => status === 408 || status === 429 || status >= 500;

/** Node says only "fetch failed" or "terminated", and keeps the why in `cause`. */
export function describe(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const cause = error.cause as { message?: string; code?: string } | undefined;
  const why = cause?.message || cause?.code;
  return why ? `${error.message} (${why})` : error.message;
}

/** No error quotes the address, since a wrong one may hold a token. */
function channelUrl(address: string | URL): string {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) throw new TypeError("A channel's URL starts with http:// or https://");
  if (url.username || url.password || url.search) {
    throw new TypeError("A channel's URL has no login and no parameters: give the token as an option");
  }
  return url.origin + url.pathname.replace(/\/$/, "");
}

function parse(text: string): Answer["json"] {
  try {
    return Object(JSON.parse(text)) as Answer["json"];
  } catch {
    return {};
  }
}

export function createHttp(address: string | URL, options: ChannelOptions): Http {
  const { retryForMs = 60_000, timeoutMs = 10_000 } = options;
  const base = channelUrl(address);
  const token = typeof options.token === "string" ? options.token.trim() : "";
  if (!token) throw new TypeError("The option token must be the channel's publish token, as a string");
  // Otherwise fetch would throw an error that quotes it.
  if (/[^ -~]/.test(token)) throw new TypeError("The publish token must be one line of ASCII");
  if (!(retryForMs >= 0 && timeoutMs > 0)) throw new TypeError("retryForMs must be 0 or more, and timeoutMs above 0");
  const timedOut = `no answer within ${timeoutMs} ms`;
  const redact = (text: string): string => text.replaceAll(token, "[token]");

  async function exchange(call: Call, signal: AbortSignal): Promise<Answer & { waitMs: number }> {
    const url = new URL(base + call.path);
    for (const [name, value] of Object.entries(call.query ?? {})) {
      if (value !== undefined && value !== null) url.searchParams.set(name, String(value));
    }
    const response = await (options.fetch ?? fetch)(url.href, {
      method: call.method,
      headers: { authorization: `Bearer ${token}`, ...(call.type && { "content-type": call.type }) },
      body: call.body,
      cache: "no-store",
      // A redirect would turn a POST into a GET.
      redirect: "manual",
      signal,
    });
    const { status, headers } = response;
    const type = headers.get("content-type") ?? "no content type";
    const json = type.includes("json") ? parse(await response.text()) : {};
    if (!response.bodyUsed) response.body?.cancel().catch(() => undefined);
    const reason = String(json.conflict ?? json.reason ?? "http");
    const detail = redact(String(json.detail ?? `The answer was HTTP ${status}, with ${type}`));
    // A GET takes a subscriber token too, so the gateway's detail is about one of those.
    const message = status === 401 ? WRONG_TOKEN + (call.method === "GET" ? "" : ` (${detail})`) : detail;
    const waitMs = status === 429 ? retryAfterMs(headers.get("retry-after")) : 0;
    return { status, json, waitMs, error: () => new TidegateError({ reason, message, status }) };
  }

  /** Gives the cause as text if there was no answer. */
  async function tryOnce(call: Call): Promise<(Answer & { waitMs: number }) | string> {
    call.signal?.throwIfAborted();
    const attempt = new AbortController();
    const abort = (): void => attempt.abort();
    const timer = after(timeoutMs, abort);
    call.signal?.addEventListener("abort", abort);
    try {
      return await exchange(call, attempt.signal);
    } catch (error) {
      call.signal?.throwIfAborted();
      return attempt.signal.aborted ? timedOut : redact(describe(error));
    } finally {
      clearTimeout(timer);
      call.signal?.removeEventListener("abort", abort);
    }
  }

  return async (call) => {
    let deadline = performance.now() + retryForMs;
    for (let tries = 1; ; tries++) {
      const result = await tryOnce(call);
      const answer = typeof result === "string" ? undefined : result;
      if (answer && !isTemporary(answer.status)) return answer;
      const ceiling = Math.min(LONGEST_WAIT_MS, FIRST_WAIT_MS * 2 ** (tries - 1));
      const waitMs = (answer?.waitMs ?? 0) + ceiling * (1 - Math.random() / 4);
      const isLate = (): boolean => performance.now() + waitMs > deadline;
      if ((result === timedOut || isLate()) && (await call.hasAdvanced?.())) {
        deadline = performance.now() + retryForMs;
      } else if (call.isOnce || isLate()) {
        const message = `Gave up on ${base} after try ${tries}: ${answer?.error().message ?? result}`;
        throw new TidegateError({ reason: "gave-up", message, status: answer?.status });
      }
      call.onRetry?.();
      await sleep(waitMs, call.signal ?? new AbortController().signal);
    }
  };
}
