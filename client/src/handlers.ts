// Hands one event to the app's handlers. Nothing that they or the payload do can escape.
import type { Step } from "./cursor.js";
import { guard, report } from "./error.js";
import type { ChannelEvent } from "./event.js";
import type { Handler, Options } from "./options.js";
import { sequenceOf, type Envelope } from "./source.js";

/** Handlers added after the start, each with its event name. */
export type Added<T> = Set<[string, Handler<T>]>;

function parseJson({ data, encoding }: Envelope): unknown {
  // Base64 such as 1234 would pass for JSON.
  if (encoding) throw new SyntaxError("The payload is binary");
  return data ? JSON.parse(data) : null;
}

/** Gives the step's parsed event, unless it has none or its payload can't be parsed. */
export function handOver<T>(
  options: Options<T>,
  added: Added<T>,
  { id, envelope, parts }: Step,
): ChannelEvent<T> | undefined {
  if (!envelope) return undefined;
  // While topics stand at different positions, only all of those together are safe to resume from.
  const apart = parts.some(({ position = id }) => position !== id);
  const raw = { ...envelope, id: apart ? JSON.stringify(parts) : id, sequence: sequenceOf(id) };
  const name = raw.event;
  const fault = (reason: string, what: string, cause: unknown): void =>
    report(options, { reason, message: `${what} event ${id}: ${String(cause)}`, event: raw, cause });

  let event: ChannelEvent<T>;
  try {
    event = { ...raw, data: options.parse ? options.parse(raw.data) : (parseJson(raw) as T) };
  } catch (cause) {
    fault("parse", "Can't parse", cause);
    return undefined;
  }
  const call = (handler?: Handler<T>): void =>
    guard(
      () => handler?.(event),
      (cause) => fault("handler", "A handler failed on", cause),
    );
  call(options.onEvent);
  // A publisher may name an event `constructor`.
  if (options.on && Object.hasOwn(options.on, name)) call(options.on[name]);
  for (const [wanted, handler] of [...added]) if (wanted === name) call(handler);
  return event;
}
