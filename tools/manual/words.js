// Holds users' pages to the glossary. docs/internals/manual.md gives the reasons.

/** @type {[RegExp, string][]} */
const RULES = [
  [/\bfeeds?\b/i, `say "the gateway reads the channel"`],
  [/\brings?\b/i, `say "the cache of recent events"`],
  [/\bcatalogs?\b/i, `say "the configuration bucket"`],
  [/\bstarv(ed|ing|ation)\b/i, `say "got no events"`],
  [/\bpassing refusals?\b/i, `say "temporary refusal"`],
  [/(?<!NATS )\bsubjects?\b/i, `say "NATS subject" or "user id"`],
  [
    /(?<!\b(publish|revoke|subscriber|bearer|access|ID|session|account|NATS|model) )\btokens?\b/i,
    `say which: "JWT", "subscriber token", "publish token", or a topic's "segment"`,
  ],
];

/**
 * @param {string} path
 * @param {import("./page.js").Page} page
 */
export function* unclearWords(path, { prose }) {
  for (const { line, text } of prose) {
    for (const [pattern, advice] of RULES) {
      // A word in quotes is one that the text talks about.
      const found = pattern.exec(text.replace(/"\w+"/g, "_"));
      if (found) yield `${path}:${line}: "${found[0]}": ${advice}`;
    }
  }
}
