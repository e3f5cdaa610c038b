// What a channel delivers: events, and gaps.

/** One published event. */
export interface ChannelEvent<T = unknown> {
  /** The position after this event. Pass it as `lastEventId` to resume there. A transient event leaves it as it was. */
  id: string;
  /** The number that the publisher was answered with. For a transient event, that of the position. */
  sequence: number;
  topic: string;
  /** The event's name: `message` when it was published with none. */
  event: string;
  data: T;
  /** When the gateway took or stored it, in RFC 3339. */
  time: string;
  /** Present when the payload isn't UTF-8, and so travels as base64. */
  encoding?: "base64";
  /** The publisher's user id, when a subscriber published it. */
  by?: string;
  /** Present when the event wasn't stored. Such events may be lost with no gap. */
  transient?: true;
}

export type GapReason = "expired" | "reset" | "unknown";
