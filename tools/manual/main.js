// `write` brings the manual's generated parts up to date. `check` fails if one is stale, or a link or a word is wrong.
// `web` asks for every link to another site. Run it from the repository's root, after `make build`.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { generate } from "./generate.js";
import { alerts } from "./generators/alerts.js";
import { commands } from "./generators/commands.js";
import { excerpt } from "./generators/excerpt.js";
import { fields } from "./generators/fields.js";
import { routes } from "./generators/routes.js";
import { values } from "./generators/values.js";
import { brokenLinks, brokenMentions, deadLinks, isInternal, misplacedPages, webLinks } from "./links.js";
import { parse } from "./page.js";
import { unclearWords } from "./words.js";

const README_LINES = 130;
const BINARY = `${process.env.CARGO_TARGET_DIR ?? "target"}/debug/tidegate`;

const read = (/** @type {string} */ path) => readFileSync(path, "utf8");

/** @type {import("./generate.js").Generators} */
const GENERATORS = {
  alerts: (path) => alerts(read(path)),
  code: (path, ...words) => excerpt(path, read(path), words),
  // With no environment, since the help shows the values of variables.
  commands: () => commands((...command) => execFileSync(BINARY, [...command, "-h"], { env: {}, encoding: "utf8" })),
  fields: (path, part) => fields(read(path), part),
  routes: (path) => routes(read(path)),
  values: (path) => values(read(path)),
};

const listed = execFileSync("git", ["ls-files", "-z", "--cached", "--others", "--exclude-standard"]).toString();
const files = new Set(listed.split("\0").filter((path) => existsSync(path)));
const paths = [...files].filter((path) => path.endsWith(".md"));
const tree = () => ({ files, pages: new Map(paths.map((path) => [path, parse(read(path))])) });

/** @param {(path: string, fresh: string) => string | void} onStale */
function* stalePages(onStale) {
  for (const path of paths) {
    try {
      const source = read(path);
      const fresh = generate(source, GENERATORS);
      const fault = fresh !== source && onStale(path, fresh);
      if (fault) yield fault;
    } catch (error) {
      yield `${path}: ${/** @type {Error} */ (error).message}`;
    }
  }
}

function* check() {
  yield* stalePages((path) => `${path} is stale: run \`make docs\``);
  const whole = tree();
  yield* brokenLinks(whole);
  yield* misplacedPages(whole);
  // This tool's own tests name pages that don't exist.
  for (const file of files) if (!file.startsWith("tools/manual/test/")) yield* brokenMentions(whole, file, read(file));
  for (const [path, page] of whole.pages) if (!isInternal(path)) yield* unclearWords(path, page);
  if (read("README.md").split("\n").length > README_LINES) yield `README.md must stay under ${README_LINES} lines`;
}

/** @type {Record<string, () => Iterable<string> | AsyncIterable<string>>} */
const MODES = { check, write: () => stalePages(writeFileSync), web: () => deadLinks(webLinks(tree())) };

for await (const fault of MODES[process.argv[2]]?.() ?? ["usage: main.js check | write | web"]) {
  console.error(fault);
  process.exitCode = 1;
}
