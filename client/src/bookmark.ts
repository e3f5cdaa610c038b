// The position that survives a reload.
import { withFilter, type Parts } from "./cursor.js";
import { filterOf } from "./filter.js";
import type { Options } from "./options.js";

export interface Bookmark {
  /** Where the subscription starts. */
  restored: Parts;
  /** Keeps where the app stands, or with no `parts`, keeps that again for a new `target`. */
  save(target: URL, parts?: Parts): void;
}

/**
 * A reloaded page may ask for its first topics or its last, so the position is kept under both URLs. The first is
 * given up once another subscription keeps its own position there.
 */
export function createBookmark(first: URL, options: Pick<Options, "persist" | "lastEventId">): Bookmark {
  /** Gives what is kept for `url`, or replaces it with `text`. An empty text removes it. */
  function kept(url: URL, text?: string): string | null | undefined {
    const key = `tidegate ${url.href} ${options.persist}`;
    try {
      if (!options.persist) return undefined;
      if (text === undefined) return sessionStorage.getItem(key);
      sessionStorage[text ? "setItem" : "removeItem"](key, text);
    } catch {
      // Storage is absent, forbidden or full. The position still survives reconnects.
    }
    return undefined;
  }

  let text = kept(first) || options.lastEventId;
  let last = text?.startsWith('[{"') ? (JSON.parse(text) as Parts) : [{ ...filterOf(first), position: text }];
  let previous = first;
  return {
    restored: last,
    save(target, parts = withFilter(last, filterOf(target))) {
      last = parts;
      if (!options.persist) return;
      for (const url of [first, previous]) if (kept(url) === text) kept(url, "");
      // An id is enough as long as the filter is the URL's own.
      text = target === first && parts.length < 2 ? parts[0]?.position : JSON.stringify(parts);
      kept((previous = target), text);
      if (!kept(first)) kept(first, text);
    },
  };
}
