// Moves a connection to a fresh token before the one in use expires, with no break in its events.
//
// The request with the fresh token starts beside the old one, and takes over at its first frame. Until then
// nothing that happens to it reaches the app. What both have brought is dropped by the cursor, as any repeat is.
import { cutBy, type Attempt, type Transport } from "./attempt.js";
import { sleep } from "./backoff.js";

/** A token is renewed with a third of its time left, or this long before its end if that is later. */
const LEAD_MS = 60_000;

/** NaN for anything but a JWT that has `exp`. */
function expiryOf(token = ""): number {
  try {
    const [, claims = ""] = token.replaceAll("-", "+").replaceAll("_", "/").split(".");
    return (JSON.parse(atob(claims)) as { exp: number }).exp * 1000;
  } catch {
    return NaN;
  }
}

/** Runs `read` for the attempt, and again for each later token that `ask` gives. `hold` is told of each at once. */
export function renewing(
  attempt: Attempt,
  read: Transport,
  ask: () => Promise<string | undefined>,
  hold: (token?: string) => void,
): void {
  let successor: AbortController | undefined;
  let current = new AbortController();
  start(current, attempt.token);
  attempt.signal.addEventListener("abort", () => {
    current.abort();
    successor?.abort();
  });

  function start(own: AbortController, token?: string): void {
    let renewal: Promise<void> | undefined;
    const request: Attempt = {
      ...attempt,
      token,
      signal: own.signal,
      frame(frame) {
        if (own.signal.aborted) return;
        if (own !== current) {
          current.abort();
          current = own;
          successor = undefined;
          attempt.token = token;
        }
        // It started from a position that no longer holds.
        if (frame.gap) successor?.abort();
        attempt.frame(frame);
      },
      ready() {
        if (own !== current) return;
        renewal ??= renew(request);
        attempt.ready();
      },
      watch: (ms) => own === current && attempt.watch(ms),
      control: (...event) => own === current && attempt.control(...event),
      end: (ending) => (own === current ? attempt.end(ending) : own.abort()),
    };
    read(request).catch((error?: Error) => request.end(cutBy(error)));
  }

  /** Tries ever closer to the expiry, until a successor has taken over. */
  async function renew({ token, signal, skewMs = 0 }: Attempt): Promise<void> {
    const expiry = expiryOf(token);
    let fresh: string | undefined;
    for (let left; !signal.aborted && (left = expiry - skewMs - Date.now()) > 1000;) {
      // Tokens that were issued together aren't all renewed together.
      await sleep(left - Math.min(left / 3, LEAD_MS) * (1 - Math.random() / 4), signal);
      try {
        // An app's cache may give the same token again.
        if (!signal.aborted && !(expiryOf(fresh) > expiry)) fresh = await ask();
      } catch {
        // The stream is still good. If the function fails at the expiry too, the app is told.
      }
      if (!signal.aborted && expiryOf(fresh) > expiry) {
        hold(fresh);
        successor?.abort();
        start((successor = new AbortController()), fresh);
      }
    }
  }
}
