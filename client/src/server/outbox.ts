// The bounded queue between a run's source and its requests.
import { after } from "../backoff.js";

/** Characters in one body, unless a single piece has more. As UTF-8 that is at most 384 KiB. */
const BODY = 128 * 1024;
/** A replicated channel stores one event a round trip, and a body must be stored within a request's time. */
const BODY_PIECES = 1000;
/** The source isn't read while this many characters wait. */
const CAPACITY = 4 * BODY;

/** Has one reader and one writer. */
export class Outbox {
  /** Set once nothing more will come. `failure` holds what the source threw. */
  closed: { failure?: { error: unknown } } | undefined;
  #pieces: string[] = [];
  #size = 0;
  #wakeReader: (() => void) | undefined;
  #wakeWriter: (() => void) | undefined;

  get isEmpty(): boolean {
    return !this.#pieces.length;
  }

  get hasFullBody(): boolean {
    return this.#size >= BODY || this.#pieces.length >= BODY_PIECES;
  }

  /** Resolves when there is room for more. */
  async put(piece: string): Promise<void> {
    if (this.closed) return;
    this.#pieces.push(piece);
    this.#size += piece.length;
    this.#wakeReader?.();
    while (this.#size >= CAPACITY && !this.closed) await new Promise<void>((wake) => (this.#wakeWriter = wake));
  }

  /** Only the first call counts. */
  close(failure?: { error: unknown }): void {
    this.closed ??= { failure };
    this.#wakeReader?.();
    this.#wakeWriter?.();
  }

  /** Waits until `isReady` holds or the outbox is closed, but no longer than `ms`. */
  wait(ms: number, isReady: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timer);
        this.#wakeReader = undefined;
        resolve();
      };
      const timer = after(Math.max(0, ms), done);
      this.#wakeReader = () => void ((this.closed || isReady()) && done());
      this.#wakeReader();
    });
  }

  /** Takes the pieces of the next body. */
  take(): string[] {
    let [count, size] = [0, 0];
    for (const { length } of this.#pieces) {
      if (count === BODY_PIECES || (count && size + length > BODY)) break;
      [count, size] = [count + 1, size + length];
    }
    this.#size -= size;
    this.#wakeWriter?.();
    return this.#pieces.splice(0, count);
  }
}
