// Turns the app's value into an event's data.

/** A string stays as it is, and any other value becomes JSON. */
export function toData(value: unknown): string {
  if (typeof value === "string") return value;
  const isBytes = ArrayBuffer.isView(value) || value instanceof ArrayBuffer;
  const json = isBytes ? undefined : (JSON.stringify(value) as string | undefined);
  if (json !== undefined) return json;
  throw new TypeError(`An event's data is a string or fits JSON, and can't be ${isBytes ? "bytes" : typeof value}`);
}
