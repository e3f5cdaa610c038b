// The seam between where events come from (a connection, or another tab) and their delivery.
import type { Transport } from "./attempt.js";
import type { ChannelEvent, GapReason } from "./event.js";
import type { Lists } from "./members.js";
import type { State } from "./state.js";

/** An event as the envelope and a poll give it. */
export type Envelope = Omit<ChannelEvent<string>, "id" | "sequence">;

/**
 * A step to a new position. A gap rides on the step after it: an app that reloaded
 * before the new position was fixed could miss what happened between the two.
 * A transient event is no step: its frame has the position that was reached before it.
 */
export interface Frame {
  id: string;
  gap?: GapReason;
  envelope?: Envelope;
}

/** Only `tidegate/presence` sets `presence`. */
export type Change = Partial<State> & { presence?: Lists };

export interface Sink {
  position(): string | undefined;
  frame(frame: Frame): void;
  /** Whether a change of topics is under way. */
  changing(): boolean;
  /** While the app is too far behind, a promise of the moment when it no longer is, or has at most `most` waiting. */
  full(most?: number): Promise<void> | undefined;
  state(change: Change): void;
}

export interface Source {
  /** Only a forced reconnect cuts short a wait that the server asked for. */
  reconnect(force: boolean): void;
  stop(): void;
}

/** Opens a connection of the subscription's own. `stream` replaces the way that it streams. */
export type Connect = (sink: Sink, stream?: Transport) => Source;

/** NaN for no position or an unreadable one, so that every comparison with it fails. */
export const sequenceOf = (id = ""): number => parseInt(id, 10);
