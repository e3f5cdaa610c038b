// Code from a file that the tests run.
import { extname } from "node:path";

/** @type {Record<string, string>} */
const LANGUAGES = { mjs: "js", py: "python" };

/**
 * Gives the top-level paragraphs that hold any of `words`. With no words, it gives all but the file's opening comment.
 * @param {string} path
 * @param {string} source
 * @param {string[]} words
 */
export function excerpt(path, source, words) {
  const paragraphs = source.trimEnd().split(/\n\n+(?=\S)/);
  const chosen = words.map((word) => {
    const found = paragraphs.find((paragraph) => paragraph.includes(word));
    if (!found) throw new Error(`${path} has no "${word}"`);
    return found;
  });
  const whole = source.replace(/^((#|\/\/).*\n|""".*"""\n)+/, "").trim();
  const extension = extname(path).slice(1);
  return `\`\`\`${LANGUAGES[extension] ?? extension}\n${words.length ? chosen.join("\n\n") : whole}\n\`\`\``;
}
