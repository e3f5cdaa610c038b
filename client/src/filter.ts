// Which events a subscription's URL asks for.

/** An empty list stands for all. */
export interface Filter {
  topics: string[];
  events: string[];
}

// The gateway takes `topics`, `topic[]`, `topic[0]` and `topic.0` for `topic` too.
const TOPIC = /^topics?(\[\d*]|\.\d+)?$/i;
const EVENT = /^events?(\[\d*]|\.\d+)?$/i;

const valuesOf = (url: URL, name: RegExp): string[] =>
  [...new Set([...url.searchParams].flatMap(([key, value]) => (value && name.test(key) ? value : [])))].sort();

export const filterOf = (url: URL): Filter => ({ topics: valuesOf(url, TOPIC), events: valuesOf(url, EVENT) });

/** No topic or name has a control character. */
export const sameFilter = (a: Filter, b: Filter): boolean =>
  a.topics.join("\n") === b.topics.join("\n") && a.events.join("\n") === b.events.join("\n");

/** A copy of `url` that names `topics` in place of its own. */
export function withTopics(url: URL, topics: readonly string[]): URL {
  const copy = new URL(url);
  for (const [key] of url.searchParams) if (TOPIC.test(key)) copy.searchParams.delete(key);
  for (const topic of topics) copy.searchParams.append("topic", topic);
  return copy;
}

/** Whether `pattern` has every topic of `other`, which is a topic or a pattern. With `partly`, one is enough. */
function has(pattern: string, other: string, partly?: boolean): boolean {
  const [ours, theirs] = [pattern.split("."), other.split(".")];
  for (const [index, segment] of ours.entries()) {
    const their = theirs[index];
    if (!their) return false;
    if (segment === ">") return true;
    if (their === ">") return !!partly;
    if (segment !== their && segment !== "*" && !(partly && their === "*")) return false;
  }
  return ours.length === theirs.length;
}

/** `topic` may be a pattern, and an empty `event` stands for every name. */
export const matches = ({ topics, events }: Filter, topic: string, event: string): boolean =>
  (!topics.length || topics.some((pattern) => has(pattern, topic))) && (!events.length || events.includes(event));

export const patternsOf = ({ topics }: Filter): string[] => (topics.length ? topics : [">"]);

export const shareTopics = (a: Filter, b: Filter): boolean =>
  patternsOf(a).some((ours) => patternsOf(b).some((theirs) => has(ours, theirs, true)));
