// The commands and their flags, from the binary's own help.
import { slug } from "github-slugger";
import { code, prose, table } from "./markdown.js";

/** Headings under which several commands list the same flags. */
const SHARED = new Map([
  ["Gateway", "Flags for serving"],
  ["NATS", "Flags for NATS"],
  ["Logs", "Flags for logs"],
]);

/**
 * A help text's paragraphs, with the entries under each heading. An entry may go on in lines that are indented further.
 * @param {string} help
 */
function parse(help) {
  const [about, usage, ...sections] = help.trim().split("\n\n");
  const groups = sections.map((section) => {
    const [heading, ...entries] = section.split(/\n {2,6}(?=\S)/);
    const pairs = entries.map((entry) => entry.split(/\s{2,}/)).map(([name, ...text]) => [name, text.join(" ")]);
    return { heading: heading.replace(":", ""), entries: pairs.filter(([name]) => !/^(-h, |help$)/.test(name)) };
  });
  return { about, usage: usage.replace(/^(Usage:)? +/gm, ""), groups };
}

/** @param {string[][]} entries */
function flags(entries) {
  const rows = entries.map(([name, text]) => {
    const note = (/** @type {string} */ kind) => new RegExp(`\\[${kind}: ([^\\]]*)\\]`).exec(text)?.[1] ?? "";
    const choices = note("possible values") && `: ${note("possible values").replace(", ", " or ")}`;
    const meaning = text.replace(/ ?\[(env|default|possible values): [^\]]*\]/g, "") + choices;
    return [code(name), prose(meaning), prose(note("default")), code(note("env").replace("=", ""))];
  });
  return table(["argument", "meaning", "default", "variable"], rows);
}

/** @param {(...command: string[]) => string} helpOf */
export function commands(helpOf) {
  /** @type {Map<string, string>} */
  const shared = new Map();
  const sections = parse(helpOf()).groups[0].entries.map(([command]) => {
    const { about, usage, groups } = parse(helpOf(command));
    const own = [];
    const links = [];
    for (const { heading, entries } of groups) {
      const title = SHARED.get(heading);
      if (!title) {
        own.push(...entries);
        continue;
      }
      const rows = flags(entries);
      if ((shared.get(title) ?? rows) !== rows) throw new Error(`the flags under "${heading}" differ between commands`);
      shared.set(title, rows);
      links.push(`[${title.replace("F", "f")}](#${slug(title)})`);
    }
    const parts = [`## \`tidegate ${command}\``, `${prose(about)}.`, `\`\`\`text\n${usage}\n\`\`\``];
    if (own.length) parts.push(flags(own).trim());
    if (links.length) parts.push(`It takes the ${new Intl.ListFormat("en-GB").format(links)}.`);
    return parts.join("\n\n");
  });
  return [...sections, ...[...shared].map(([title, rows]) => `## ${title}\n\n${rows.trim()}`)].join("\n\n");
}
