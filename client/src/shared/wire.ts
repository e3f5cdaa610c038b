// One shared connection: its request, and which of its blocks are whose.
import { cutBy, isPermanent, refusalOf, send, skewOf, typeOf, type Ending } from "../attempt.js";
import { retryAfterMs } from "../backoff.js";
import { createSplitter, type Block } from "../blocks.js";
import type { Gateway, Join } from "./messages.js";

const STREAM = "text/event-stream";

/** `unshared`: the address answers, but not on this route. It is an older gateway, or a proxy refuses the POST. */
export type Outcome = Ending | "unshared";

type Subscriptions = Map<string, Pick<Join, "path" | "position" | "fetch">>;

const isTemporary = (status: number): boolean => status >= 500 || status === 429 || status === 408;

export const isEnding = ({ event }: Block): boolean => event === "close" || event === "reconnect";

/** The ending that a subscription would have had on its own connection, if this block refuses it. */
export function refusalIn(block: Block): Ending | undefined {
  if (!isEnding(block)) return undefined;
  const body = JSON.parse(block.data ?? "") as { reason: string; detail?: string; status?: number; retryMs?: number };
  const { reason, status, detail: message = `The gateway ended the stream: ${reason}` } = body;
  if (!status) return undefined;
  if (block.event === "reconnect") return { reason, message, waitMs: body.retryMs };
  return { reason, message, status, final: status === 204 || isPermanent(status) };
}

function markIn({ event, data = "{}" }: Block): string | undefined {
  return event === "ping" ? (JSON.parse(data) as { subscription?: string }).subscription : undefined;
}

/** Reads a connection to its end. `receive` gets each run of one subscription's blocks. */
export async function readConnection(
  gateway: Gateway,
  subscriptions: Subscriptions,
  signal: AbortSignal,
  receive: (name: string, blocks: Block[], skewMs: number) => void,
): Promise<Outcome> {
  const url = new URL(gateway.url);
  const { fetch } = [...subscriptions.values()][0] ?? {};
  const paths = [...subscriptions].map(([name, { path, position }]) => [
    name,
    position ? `${path}&lastEventId=${encodeURIComponent(position)}` : path,
  ]);
  // A string goes as text/plain, which needs no CORS preflight.
  const init = { method: "POST", body: JSON.stringify({ subscriptions: Object.fromEntries(paths) }), signal };

  /** A refusal with no CORS headers looks like a network's failure. Whether a plainer request is answered tells which. */
  const unlessReachable = (ending: Ending): Promise<Outcome> =>
    send({ fetch }, url, "*/*", undefined, { method: "HEAD", signal }).then(
      ({ status }) => (isTemporary(status) ? ending : "unshared"),
      () => ending,
    );

  let response: Response;
  try {
    response = await send({ ...gateway, fetch }, url, STREAM, undefined, init);
  } catch (error) {
    const ending = cutBy(error as Error);
    return signal.aborted ? ending : unlessReachable(ending);
  }
  try {
    if (isTemporary(response.status)) {
      const ending = { ...(await refusalOf(response)), waitMs: retryAfterMs(response.headers.get("retry-after")) };
      return ending.reason === "http" && !ending.waitMs ? await unlessReachable(ending) : ending;
    }
    if (response.status !== 200 || !typeOf(response).startsWith(STREAM) || !response.body) return "unshared";

    const [reader, split, skewMs] = [response.body.getReader(), createSplitter(), skewOf(response)];
    let name = "";
    for (let chunk; !(chunk = await reader.read()).done && !signal.aborted;) {
      let run: Block[] = [];
      for (const block of split(chunk.value)) {
        const mark = markIn(block);
        if (mark === undefined) {
          run.push(block);
        } else {
          receive(name, run, skewMs);
          [name, run] = [mark, []];
        }
      }
      receive(name, run, skewMs);
    }
    return { reason: "network", message: "The stream ended" };
  } catch (error) {
    return cutBy(error as Error);
  }
}
