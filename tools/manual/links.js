// Finds links that lead nowhere: in pages, in the source's comments and messages, and on the web.
import { posix } from "node:path";
import { slug } from "github-slugger";

/**
 * Every file of the repository by its path, and the parsed form of those that are pages.
 * @typedef {{ files: Set<string>, pages: Map<string, import("./page.js").Page> }} Tree
 */

const isExternal = (/** @type {string} */ link) => /^[a-z]+:/.test(link);
const isLocalServer = (/** @type {string} */ link) => /^http:\/\/(127\.0\.0\.1|localhost):/.test(link);

/**
 * @param {string} from the page that has the link
 * @param {string} link
 */
function resolve(from, link) {
  const [path, anchor] = link.split("#").map(decodeURIComponent);
  return { path: path ? posix.join(posix.dirname(from), path).replace(/\/$/, "") : from, anchor };
}

/**
 * @param {Tree} tree
 * @param {{ path: string, anchor?: string }} target
 */
function faultOf({ files, pages }, { path, anchor }) {
  if (!files.has(path) && ![...files].some((file) => file.startsWith(`${path}/`))) return `there is no ${path}`;
  if (anchor && !pages.get(path)?.anchors.has(anchor)) return `${path} has no heading #${anchor}`;
}

/** @param {Tree} tree */
export function* brokenLinks(tree) {
  for (const [from, { links }] of tree.pages) {
    for (const { line, text } of links) {
      const isWebAddress = text.startsWith("https://") && URL.canParse(text);
      if (isWebAddress || isLocalServer(text)) continue;
      const fault = isExternal(text) ? `${text} is no https:// address` : faultOf(tree, resolve(from, text));
      if (fault) yield `${from}:${line}: ${fault}`;
    }
  }
}

/**
 * Checks what a comment or a message points to. A quoted heading may precede the page's path, as in the chart's values.
 * @param {Tree} tree
 * @param {string} file
 * @param {string} source
 */
export function* brokenMentions(tree, file, source) {
  for (const [, heading, path] of source.matchAll(/(?:"([\w ]+)\\?" in[\s#/]+)?(?<![\w/-])(docs\/[\w/-]+\.md)/g)) {
    const fault = faultOf(tree, { path, anchor: heading && slug(heading) });
    if (fault) yield `${file}: ${fault}`;
  }
}

/**
 * The contents must list every page, and no user's page may send its reader to the internals.
 * @param {Tree} tree
 */
export function* misplacedPages({ pages }) {
  const CONTENTS = "docs/README.md";
  const targets = (/** @type {string} */ from) =>
    (pages.get(from)?.links ?? []).map(({ text }) => resolve(from, text).path);
  const listed = targets(CONTENTS);
  for (const path of pages.keys()) {
    if (!path.startsWith("docs/") || path === CONTENTS) continue;
    if (!listed.includes(path)) yield `${CONTENTS}: it doesn't list ${path}`;
    const internal = !isInternal(path) && targets(path).find(isInternal);
    if (internal) yield `${path}: it is for users, and links to ${internal}`;
  }
}

export const isInternal = (/** @type {string} */ path) => path.startsWith("docs/internals/");

/** @param {Tree} tree */
export function webLinks({ pages }) {
  const links = [...pages.values()].flatMap(({ links }) => links.map(({ text }) => text));
  return [...new Set(links.filter((link) => link.startsWith("https://")))];
}

/**
 * Asks for each address. A site that turns robots away says nothing about its page, so that is no fault.
 * @param {string[]} links
 */
export async function* deadLinks(links) {
  for (const link of links) {
    try {
      const { ok, status, body } = await fetch(link, { signal: AbortSignal.timeout(30_000) });
      await body?.cancel();
      if (!ok && ![401, 403, 429].includes(status)) yield `${link}: it answers ${status}`;
    } catch (error) {
      yield `${link}: ${/** @type {Error} */ (error).cause ?? error}`;
    }
  }
}
