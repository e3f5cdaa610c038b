// Publishes one event with a subscriber's own credentials.
import { cutBy, refusalOf, send } from "./attempt.js";
import { TidegateError } from "./error.js";
import type { Options } from "./options.js";
import type { Tokens } from "./tokens.js";

/** The gateway's answer to a publish. */
export interface Receipt {
  /** Null for a transient event. */
  sequence: number | null;
  /** Whether an event with this `key` was stored already. */
  duplicate: boolean;
  topic: string;
  transient?: true;
}

export type Publish = (topic: string, data?: unknown, options?: { event?: string; key?: string }) => Promise<Receipt>;

export function createPublish(
  channel: () => URL,
  options: Pick<Options, "fetch" | "withCredentials" | "token">,
  tokens: Tokens,
): Publish {
  const failing = (reason?: string) => (error?: Error) => {
    throw new TidegateError(cutBy(error, reason));
  };
  return async (topic, data = null, { event, key } = {}) => {
    // A batch has the key in its body, where a header would need a CORS preflight.
    const url = new URL(channel());
    const given = url.searchParams.get("token");
    url.search = given ? `token=${encodeURIComponent(given)}` : "";
    url.pathname += "/events";
    const init = { method: "POST", body: JSON.stringify([{ topic, event, key, data: JSON.stringify(data) }]) };
    const post = async (token: Promise<string | undefined>): Promise<Response> =>
      send(options, url, "application/json", await token.catch(failing("token")), init).catch(failing());

    const token = tokens.inHand();
    let response = await post(token);
    if (response.status === 401 && typeof options.token === "function") response = await post(tokens.inHand(token));
    const answer = response.ok && ((await response.json().catch(() => null)) as { results?: Receipt[] } | null);
    const receipt = answer && answer.results?.[0];
    if (receipt) return receipt;
    throw new TidegateError(await refusalOf(response).catch(failing()));
  };
}
