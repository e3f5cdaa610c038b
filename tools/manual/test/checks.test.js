// Each of the manual's checks can fail, and passes what is right.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import { brokenLinks, brokenMentions, deadLinks, misplacedPages } from "../links.js";
import { parse } from "../page.js";
import { unclearWords } from "../words.js";

const tree = (pages) => ({
  files: new Set([...Object.keys(pages), "examples/app/main.js"]),
  pages: new Map(Object.entries(pages).map(([path, source]) => [path, parse(source)])),
});

test("a link needs its file and its heading", () => {
  const good = "[a](b.md#a-users-id) [b](b.md#twice-1) [c](#here) [d](../examples/app) <https://example.com>\n# Here";
  const bad = "[a](c.md)\n\n| x |\n|---|\n| [b](b.md#code) |\n\n![c](gone.svg) [d](http://example.com) `[e](no.md)`";
  const target = "# A user's `id`\n## Twice\n## Twice\n```sh\n# code\n```";
  assert.deepEqual(
    [...brokenLinks(tree({ "docs/good.md": good, "docs/bad.md": bad, "docs/b.md": target }))],
    [
      "docs/bad.md:1: there is no docs/c.md",
      "docs/bad.md:5: docs/b.md has no heading #code",
      "docs/bad.md:7: there is no docs/gone.svg",
      "docs/bad.md:7: http://example.com is no https:// address",
    ],
  );
});

test("an address in a comment or a message needs its page and its heading", () => {
  const source = `see "Memory" in docs/nats.md, \\"Disk\\" in docs/nats.md, "Time" in\n  # docs/nats.md, docs/old.md.`;
  assert.deepEqual(
    [
      ...brokenMentions(
        tree({ "docs/nats.md": "## Memory" }),
        "values.yaml",
        `${source} https://x.org/docs/theirs.md https://x.org/their-docs/a.md`,
      ),
    ],
    [
      "values.yaml: docs/nats.md has no heading #disk",
      "values.yaml: docs/nats.md has no heading #time",
      "values.yaml: there is no docs/old.md",
    ],
  );
});

test("every page is in the contents, and users' pages keep out of the internals", () => {
  const pages = {
    "docs/README.md": "[a](guides/a.md) [b](internals/b.md)",
    "docs/guides/a.md": "[b](../internals/b.md)",
    "docs/internals/b.md": "[a](../guides/a.md) [c](c.md)",
    "docs/internals/c.md": "",
  };
  assert.deepEqual(
    [...misplacedPages(tree(pages))],
    [
      "docs/guides/a.md: it is for users, and links to docs/internals/b.md",
      "docs/README.md: it doesn't list docs/internals/c.md",
    ],
  );
});

test("a page that is gone from the web is a fault, and a site that refuses robots is none", async (t) => {
  const server = createServer((request, response) => response.writeHead(Number(request.url.slice(1))).end());
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  const link = (status) => `http://127.0.0.1:${server.address().port}/${status}`;
  const faults = [];
  for await (const fault of deadLinks([200, 403, 404].map(link))) faults.push(fault);
  assert.deepEqual(faults, [`${link(404)}: it answers 404`]);
});

test("an internal or ambiguous word is a fault, but not in code", () => {
  const found = (source) => [...unclearWords("a.md", parse(source))].map((fault) => fault.split('"')[1]);
  for (const word of ["feed", "Rings", "catalog", "starved", "passing refusal", "subject", "tokens"]) {
    assert.deepEqual(found(`| a |\n|---|\n| the [${word}](b.md) |`), [word]);
  }
  assert.deepEqual(found('A NATS\nsubject, a **publish** token, `ring`, a string, "token".\n```\nfeed\n```'), []);
});
