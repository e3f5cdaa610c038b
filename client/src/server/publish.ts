// Publishes events, each with an idempotency key, so that a retry stores none twice.
import { toData } from "./data.js";
import type { Http } from "./http.js";

export interface BatchEntry {
  /** Default: `default`. */
  topic?: string;
  /** A string is stored as it is, and any other value as JSON. */
  data: unknown;
  /** The event's name. */
  event?: string;
  /** The idempotency key. Default: a random one, which covers this call's retries. A transient topic ignores it. */
  key?: string;
}

export interface Receipt {
  /** Counts from 1. It is 0 for a transient event, which has no place in the channel. */
  sequence: number;
  /** The key was known, perhaps from an earlier try of the same call. */
  duplicate: boolean;
  topic: string;
  /** Present when the topic is transient, so the event was sent and not stored. */
  transient?: true;
}

const LONE_SURROGATE = /\p{Surrogate}/gu;

/** JSON would escape half a surrogate pair, which the gateway refuses. */
function wellFormed(field: string, value: unknown): unknown {
  if (typeof value !== "string") return value;
  const text = value.replace(LONE_SURROGATE, "\ufffd");
  // Two keys could become one.
  if (field === "key" && text !== value) throw new TypeError("A key can't have half a surrogate pair");
  return text;
}

export async function publish(http: Http, entries: Iterable<BatchEntry>, signal?: AbortSignal): Promise<Receipt[]> {
  const batch = Array.from(entries, ({ topic, data, event, key }) => ({
    topic,
    event,
    data: toData(data),
    key: key || crypto.randomUUID(),
  }));
  if (!batch.length) return [];
  const body = JSON.stringify(batch, wellFormed);
  const { status, json, error } = await http({
    method: "POST",
    path: "/events",
    type: "application/json",
    body,
    signal,
  });
  if ((status !== 201 && status !== 202) || !Array.isArray(json.results)) throw error();
  return (json.results as Receipt[]).map((receipt) => (receipt.transient ? { ...receipt, sequence: 0 } : receipt));
}
