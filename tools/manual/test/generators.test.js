// A generator refuses a source that would leave a hole in the manual.
import assert from "node:assert/strict";
import { test } from "node:test";
import { generate } from "../generate.js";
import { alerts } from "../generators/alerts.js";
import { commands } from "../generators/commands.js";
import { excerpt } from "../generators/excerpt.js";
import { fields } from "../generators/fields.js";
import { values } from "../generators/values.js";

test("a generated part is replaced, and the text around it stays", () => {
  const page = (part) => `before\n<!-- generated: join a | b c -->\n${part}<!-- end -->\nafter\n`;
  const generators = { join: (...args) => args.join("+$&") };
  assert.equal(generate(page("stale\n"), generators), page("\na+$&b c\n\n"));
  assert.throws(() => generate(page(""), {}), /no generator named join/);
  assert.throws(() => generate(`<!-- generated: join -->\ntext\n${page("")}`, generators), /has no <!-- end -->/);
});

test("every value needs a comment", () => {
  const source = "gateway:\n  # How many.\n  replicas: 2\n  # A *|* B.\n  resources:\n    limits: {cpu: 1}\n";
  assert.match(values(source), /\| `gateway.replicas` \| `2` \| How many. \|/);
  assert(values(source).includes("| `gateway.resources` | `{limits: {cpu: 1}}` | A \\*\\|\\* B. |"));
  assert.throws(() => values(`${source}  workers: 0\n`), /gateway.workers has no comment/);
});

test("every field needs a description", () => {
  const crd = (retry) => {
    const openAPIV3Schema = { properties: { spec: { properties: { retry } } } };
    return JSON.stringify({ spec: { versions: [{ schema: { openAPIV3Schema } }] } });
  };
  const retry = { type: "integer", minimum: 1, maximum: 5, default: 2 };
  assert.match(fields(crd({ ...retry, description: "Why." }), "spec"), /\| `retry` \| 1 to 5 \| `2` \| Why. \|/);
  assert.throws(() => fields(crd(retry), "spec"), /retry has no description/);
});

test("every alert says when it fires", () => {
  const file = (comment) =>
    `groups:\n- rules:\n  - alert: Down\n${comment}    expr: up\n    labels: {}\n    annotations: {description: Look.}`;
  assert.equal(alerts(file("    # Fires when down.\n")), "### Down\n\nFires when down. A warning, at once.\n\nLook.");
  assert.throws(() => alerts(file("")), /Down has no comment/);
});

test("flags are read in both of the help's layouts, and shared ones must agree", () => {
  const help = {
    "": "About\n\nUsage: t\n\nCommands:\n  a  A\n  b  B\n  help  Help",
    a: "Do a\n\nUsage: t a\n\nLogs:\n      --level <L>  How much [env: LEVEL=] [default: info]",
    b: "Do b\n\nUsage: t b\n\nLogs:\n      --level <L>\n          How much [env: LEVEL=] [default: info]",
  };
  const page = () => commands((command = "") => help[command]);
  assert.equal(page().split("| `--level <L>` | How much | info | `LEVEL` |").length, 2);
  help.b = help.b.replace("info", "warn");
  assert.throws(page, /differ between commands/);
});

test("an excerpt is a whole function, and fails once that is gone", () => {
  const source = "# About.\nimport os\n\n\ndef one():\n    a()\n\n    b()\n\n\ndef two():\n    c()\n";
  assert.equal(excerpt("a.py", source, ["def one"]), "```python\ndef one():\n    a()\n\n    b()\n```");
  assert.match(excerpt("a.py", source, []), /^```python\nimport os\n/);
  assert.throws(() => excerpt("a.py", source, ["def three"]), /has no "def three"/);
});
