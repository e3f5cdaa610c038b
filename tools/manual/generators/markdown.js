// What the generators write with.

export const code = (/** @type {string} */ text) => (text ? `\`${text}\`` : "");

/**
 * Makes one line of Markdown from plain text that may have `code` in it. Flags become code too.
 * @param {string} text
 */
export function prose(text) {
  const plain = (/** @type {string} */ part) =>
    part.replace(/[*<$]/g, "\\$&").replace(/(?<![\w-])--[a-z][a-z-]*|\bhttps?:\/\/[^\s,\]]*[\w/]/g, code);
  const parts = text.trim().replace(/\s+/g, " ").split("`");
  return parts.map((part, index) => (index % 2 ? part : plain(part))).join("`");
}

/**
 * @param {string[]} columns
 * @param {string[][]} rows
 */
export function table(columns, rows) {
  const row = (/** @type {string[]} */ cells) =>
    `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |\n`;
  return `${row(columns)}|${"---|".repeat(columns.length)}\n${rows.map(row).join("")}`;
}
