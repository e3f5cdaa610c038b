// Keeps a connection up: attempts, their watchdog, tokens, backoff and the choice of transport.
import { cutBy, type Attempt, type Ending, type Transport } from "./attempt.js";
import { after, backoffMs, type Timer } from "./backoff.js";
import { guard } from "./error.js";
import type { Metric, Options } from "./options.js";
import { onlyTransport, poll, probe } from "./poll.js";
import { renewing } from "./renewal.js";
import type { Sink, Source } from "./source.js";
import type { Tokens } from "./tokens.js";

const TOKEN_TIMEOUT_MS = 30_000;
const SILENT: Ending = { reason: "silent", message: "The gateway has gone silent" };

// The app's code runs inside `sink` and `onMetric`, and may close or reconnect from there. So each
// step arranges its timers before it tells anybody, and an aborted attempt can touch nothing.
export function connect<T>(url: URL, options: Options<T>, tokens: Tokens, sink: Sink, stream: Transport): Source {
  const only = onlyTransport(options);
  let transport = only ?? "stream";
  let attempt = 0;
  let current: AbortController | undefined;
  /** The watchdog during an attempt, and the backoff between two. */
  let timer: Timer | undefined;
  let notBefore = 0;
  let fetchedToken: string | undefined;
  let refresh = false;
  let lastHeardAt = 0;

  function stop(): void {
    clearTimeout(timer);
    current?.abort();
  }

  function open(): void {
    stop();
    const { signal } = (current = new AbortController());
    const { token } = options;
    const used = transport;
    const tries = attempt;
    const began = Date.now();
    let since = began;
    let hadEvent = false;
    let ready = false;
    let retryMs = 0;
    let timeout: Ending = { reason: "token", message: "The token function gave no answer" };

    const whileCurrent =
      <A extends unknown[]>(run: (...args: A) => void) =>
      (...args: A): void => {
        if (!signal.aborted) run(...args);
      };
    const measure = (type: Metric["type"], attempt: number, ending?: Pick<Metric, "reason" | "delayMs">): void =>
      guard(() => options.onMetric?.({ type, transport: used, durationMs: Date.now() - since, attempt, ...ending }));

    const end = whileCurrent(({ waitMs = 0, final, ...cause }: Ending) => {
      stop();
      const { reason, message, status } = cause;
      if (status === 401 || reason === "token-expired") {
        // A renewed token is at hand, but there was no room for a second connection.
        if (ready && fetchedToken && fetchedToken !== context.token) return open();
        refresh = true;
        fetchedToken = undefined;
        if (status && typeof token !== "function") final = true;
      }
      // A gateway speaks at once, so a stream that is silent before `ready` is being held back.
      // If a poll gets nowhere either, the network was at fault and not a proxy.
      if (!ready && !only) {
        if (reason === "silent") transport = used === "stream" ? "poll" : "stream";
        else if (reason === "network") transport = "stream";
      }
      const failed = attempt++;
      if (!final && attempt > (options.backoff?.retries ?? Infinity)) {
        final = true;
        cause = { ...cause, reason: "gave-up", message: `Gave up after ${failed} retries: ${message}` };
      }
      // The gateway jitters its own waits, but Retry-After is the same for everybody.
      const delay = Math.round(Math.max(retryMs, waitMs, backoffMs(attempt, options.backoff) + (status ? waitMs : 0)));
      notBefore = Date.now() + waitMs;
      if (!final) timer = after(delay, open);
      sink.state({
        status: final ? "closed" : "backoff",
        attempt: final ? failed : attempt,
        nextAttemptAt: final ? null : Date.now() + delay,
        cause,
      });
      measure(ready ? "disconnected" : "failed", failed, { reason, delayMs: final ? undefined : delay });
    });

    const context: Attempt = {
      ...sink,
      url,
      options,
      signal,
      end,
      frame: whileCurrent((frame) => {
        const durationMs = Date.now() - began;
        sink.frame(frame);
        if (hadEvent || !frame.envelope) return;
        hadEvent = true;
        guard(() => options.onFirstEvent?.({ transport: used, durationMs, attempt: tries }));
      }),
      control: whileCurrent((name, data) => options.onControl?.(name, data, sink.position())),
      retry: (ms) => (retryMs = ms),
      watch: whileCurrent((ms) => {
        clearTimeout(timer);
        timer = after(ms, () => end(timeout));
      }),
      heard: whileCurrent(() => {
        // Not for every chunk, since each change renders the app.
        if (Math.abs(Date.now() - lastHeardAt) > 900) sink.state({ lastHeardAt: (lastHeardAt = Date.now()) });
      }),
      ready: whileCurrent(() => {
        if (ready) return;
        ready = true;
        attempt = 0;
        sink.state({ status: "connected", attempt, cause: null });
        measure("connected", tries);
        since = Date.now();
      }),
    };

    async function run(): Promise<void> {
      context.watch(TOKEN_TIMEOUT_MS);
      context.token = await (typeof token === "function" ? (fetchedToken ?? tokens.ask(refresh)) : token);
      if (signal.aborted) return;
      if (typeof token === "function") fetchedToken = context.token;
      refresh = false;
      timeout = SILENT;
      const read = used === "stream" ? stream : poll;
      if (used === "poll" && !only) {
        const streamAgain = whileCurrent(() => {
          transport = "stream";
          open();
        });
        void probe(context, stream, options.streamRetryMs ?? 30_000, streamAgain);
      }
      if (typeof token !== "function") return read(context);
      renewing(
        context,
        read,
        () => tokens.ask(true),
        (fresh) => (fetchedToken = fresh),
      );
    }

    // Later, so that whoever called `connect` holds the source before the app's code runs.
    Promise.resolve()
      .then(() => {
        whileCurrent(sink.state)({ status: "connecting", attempt, nextAttemptAt: null, transport });
        return signal.aborted ? undefined : run();
      })
      .catch((error?: Error) => end(cutBy(error, timeout === SILENT ? "network" : "token")));
  }

  open();
  return {
    stop,
    reconnect(force) {
      if (force) fetchedToken = undefined;
      if (force || Date.now() >= notBefore) open();
    },
  };
}
