// The position that survives a reload.
import type { Parts } from "./cursor.js";
import { filterOf } from "./filter.js";
import type { Options } from "./options.js";

export interface Bookmark {
  /** Where the subscription starts. */
  restored: Parts;
  /** Keeps where the app stands, or with no `parts`, keeps that again for a new `target`. */
  save(target: URL, parts?: Parts): void;
}

/** A reloaded page may ask for its first topics or its last, so the position is kept under both URLs. */
export function createBookmark(first: URL, options: Pick<Options, "persist" | "lastEventId">): Bookmark {
  /** Gives what is kept for `url`, after replacing it with `text` if one is given. */
  function kept(url: URL, text?: string): string | null | undefined {
    const key = `tidegate ${url.href} ${options.persist}`;
    try {
      if (options.persist && text) sessionStorage.setItem(key, text);
      return options.persist ? (text ?? sessionStorage.getItem(key)) : null;
    } catch {
      // Storage is absent, forbidden or full. The position still survives reconnects.
      return null;
    }
  }

  const text = kept(first) || options.lastEventId;
  let last = text?.startsWith('[{"') ? (JSON.parse(text) as Parts) : [{ ...filterOf(first), position: text }];
  return {
    restored: last,
    save(target, parts = last) {
      last = parts;
      if (!options.persist) return;
      // An id is enough as long as the filter is the URL's own.
      if (target === first && parts.length < 2) kept(first, parts[0]?.position);
      else for (const url of [first, target]) kept(url, JSON.stringify(parts));
    },
  };
}
