// Where a subscription stands, and what it reads next. Nothing here does I/O.
//
// A subscription has one position, except while its filter changes. Then it has a part for each filter, and an event
// belongs to the oldest part since which every filter has asked for it. So topics that stay keep their position, and
// those that are added get their own. The parts become one again when a read has brought them all to the same place.
import { filterOf, matches, patternsOf, sameFilter, shareTopics, withTopics, type Filter } from "./filter.js";
import { sequenceOf, type Frame } from "./source.js";

export interface Part extends Filter {
  /** Absent until the gateway has fixed it. */
  position?: string;
  /** Whether the present read brings all of this part's events after its position. */
  reading?: boolean;
}

/** Oldest first, and never empty. The last has the present filter. */
export type Parts = readonly Part[];

/** A frame that the subscription has taken. It keeps its envelope only if that event is due. */
export interface Step extends Frame {
  /** Where the subscription stands after it. */
  parts: Parts;
  /** Whether it gave a part its first position. */
  fixed?: boolean;
}

/** One read: a connection, and those that resume it. */
export interface Cursor {
  url: URL;
  position(): string | undefined;
  parts(): Parts;
  /** Gives nothing for a frame that the read has had. */
  step(frame: Frame): Step | undefined;
  /** The replay is done. Gives the step at which added topics start under `latest`. */
  level(): Step | undefined;
  /** After `level`: the read that must follow, if this one leaves a part out. */
  next(): Cursor | undefined;
}

const newest = (parts: Parts): Part => parts.at(-1) as Part;

function ownerOf(parts: Parts, topic: string, event: string): Part {
  let index = parts.length - 1;
  while (index && matches(parts[index - 1] as Part, topic, event)) index--;
  return parts[index] as Part;
}

/** The parts once the subscription asks for `filter`. */
export function withFilter(parts: Parts, filter: Filter): Parts {
  if (sameFilter(newest(parts), filter)) return parts;
  return parts[0]?.position && shareTopics(newest(parts), filter) ? [...parts, filter] : [filter];
}

/**
 * Plans the read of `target` from `start`. That is the oldest part at first, even where another is further back, since
 * only the gateway can tell whether its position still holds.
 */
export function createCursor(target: URL, parts: Parts, start = parts[0] as Part): Cursor {
  const filter = filterOf(target);
  const added = patternsOf(filter).filter((topic) =>
    (filter.events.length ? filter.events : [""]).some((event) => !ownerOf(parts, topic, event).position),
  );
  // A resume brings no snapshot and no earlier history, so topics that need those are first read aside.
  const aside = start.position && added.length && /earliest|snapshot/.test(target.searchParams.get("from") ?? "");
  const url = aside ? withTopics(target, filter.topics.length ? added : []) : target;
  if (aside) for (const name of ["presence", "lastEventId"]) url.searchParams.delete(name);
  let position = aside ? undefined : start.position;
  const isBefore = (id?: string, other?: string): boolean => sequenceOf(id) < sequenceOf(other);
  parts = parts.map((part) => ({
    ...part,
    reading: !part.position === !position && !isBefore(part.position, position),
  }));

  function step({ id, gap, envelope }: Frame): Step | undefined {
    if (envelope?.transient) return { id, envelope, parts };
    if (gap) parts = [{ ...filterOf(url), reading: true }, ...(aside ? [filter] : [])];
    else if (isBefore(id, position) || (envelope && sequenceOf(id) === sequenceOf(position))) return undefined;
    const owner = envelope && ownerOf(parts, envelope.topic, envelope.event);
    const due = owner?.reading && !(sequenceOf(id) <= sequenceOf(owner.position));
    const fixed = parts.some((part) => part.reading && !part.position);
    position = id;
    parts = parts.map((part) => (part.reading && !isBefore(id, part.position) ? { ...part, position } : part));
    if (parts.every((part) => part.reading && part.position === id)) parts = [newest(parts)];
    return { id, gap, envelope: due ? envelope : undefined, parts, fixed };
  }

  return {
    url,
    position: () => position,
    parts: () => parts,
    step,
    level() {
      if (aside || !position || parts.length < 2) return undefined;
      parts = parts.map((part) => (part.position ? part : { ...part, reading: true }));
      return step({ id: position });
    },
    next() {
      const left = parts.find((part) => !part.reading);
      return left && createCursor(target, parts, aside ? parts[0] : left);
    },
  };
}
