// Reads a Markdown page as GitHub does: its anchors, its links and its prose.
import Slugger from "github-slugger";
import MarkdownIt from "markdown-it";

/**
 * @typedef {{ line: number, text: string }} Piece
 * @typedef {{ anchors: Set<string>, links: Piece[], prose: Piece[] }} Page
 */

const markdown = new MarkdownIt({ html: true });

/**
 * In the prose, each piece of code stands as `_`, so that no rule about words applies to it.
 * @param {string} source
 * @returns {Page}
 */
export function parse(source) {
  /** @type {Page} */
  const page = { anchors: new Set(), links: [], prose: [] };
  const slugger = new Slugger();
  let [line, isHeading] = [1, false];
  for (const block of markdown.parse(source, {})) {
    if (block.map) line = block.map[0] + 1;
    if (block.type.startsWith("heading_")) isHeading = block.type === "heading_open";
    if (!block.children) continue;
    let [title, text] = ["", ""];
    for (const part of block.children) {
      const target = part.attrGet("href") ?? part.attrGet("src");
      if (target !== null) page.links.push({ line, text: String(target) });
      title += part.content;
      text += part.type === "code_inline" ? "_" : part.type === "softbreak" ? " " : part.content;
    }
    if (isHeading) page.anchors.add(slugger.slug(title));
    page.prose.push({ line, text });
  }
  return page;
}
