// Reads and writes `text/event-stream`. Unlike a browser, the reader throws where a stream shows that its sender failed.

/** Characters of one event: no channel takes more. */
const MAX_EVENT = 8 * 2 ** 20;
const LINE_END = /\r\n|\r|\n/;
/** Finds what no field name has, before a line's first colon. */
const NO_FIELD = /^[\w-]*([^\w:-])/u;
/** How much of an unfinished line is checked for that. */
const LINE_START = 64;

export interface StreamEvent {
  /** Empty or absent for none. */
  event?: string;
  data: string;
}

/** Each line of the data gets a field of its own, so no text can pass for another field. */
export function frame({ event, data }: StreamEvent): string {
  if (event && LINE_END.test(event)) throw new TypeError("An event's name can't have a line break");
  return `${event ? `event: ${event}\n` : ""}data: ${data.split(LINE_END).join("\ndata: ")}\n\n`;
}

export class EventStreamReader {
  readonly #decoder = new TextDecoder();
  #line = "";
  #lineNumber = 1;
  #afterCr = false;
  #event = "";
  #data: string | undefined;

  /** Gives the events before a fault, and then throws. */
  *read(bytes: ArrayBufferView): Generator<StreamEvent, void> {
    const text = this.#decoder.decode(bytes, { stream: true });
    if (!text) return;
    const parts = text.slice(this.#afterCr && text.startsWith("\n") ? 1 : 0).split(LINE_END);
    this.#afterCr = text.endsWith("\r");
    for (const [index, part] of parts.entries()) {
      if (this.#line.length < LINE_START) this.#checkField(this.#line + part);
      this.#line += part;
      if (this.#line.length + (this.#data?.length ?? 0) > MAX_EVENT + LINE_START) {
        throw new Error("an event is larger than 8 MiB");
      }
      if (index < parts.length - 1) yield* this.#endLine();
    }
  }

  /** The stream's end stands for the last event's empty line. */
  *end(): Generator<StreamEvent, void> {
    if (this.#line + this.#decoder.decode()) throw new Error(`the event stream ends inside line ${this.#lineNumber}`);
    yield* this.#endLine();
  }

  #checkField(line: string): void {
    const odd = NO_FIELD.exec(line)?.[1];
    if (!odd) return;
    throw new Error(`line ${this.#lineNumber} is no field of an event stream: its name has ${JSON.stringify(odd)}`);
  }

  *#endLine(): Generator<StreamEvent, void> {
    const line = this.#line;
    this.#checkField(line);
    this.#line = "";
    this.#lineNumber++;
    const colon = line.indexOf(":");
    const field = colon < 0 ? line : line.slice(0, colon);
    const value = line.slice(field.length + 1).replace(/^ /, "");
    if (field === "event") this.#event = value;
    else if (field === "data") this.#data = this.#data === undefined ? value : `${this.#data}\n${value}`;
    else if (!line) {
      if (this.#data !== undefined) yield { event: this.#event, data: this.#data };
      this.#event = "";
      this.#data = undefined;
    }
  }
}
