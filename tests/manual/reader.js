// Follows a page of the manual as its reader would: it copies blocks from the page into terminals.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const repository = fileURLToPath(new URL("../..", import.meta.url));

/** The code blocks of a page, from one heading up to another. */
export class Blocks {
  #unread;

  constructor(page, from = "# ", to) {
    const text = readFileSync(repository + page, "utf8");
    const [start, end] = [text.indexOf(from), to ? text.indexOf(to) : text.length];
    assert(start >= 0 && end > start, `${page} should have "${from}" and then "${to}"`);
    this.all = [...text.slice(start, end).matchAll(/^```(\w+)\n(.*?)^```$/gms)].map(([, kind, code]) => ({
      kind,
      code,
    }));
    this.#unread = new Set(this.all.filter(({ kind }) => kind === "sh"));
  }

  /** The one block of that kind that has `words`. */
  take(words, kind = "sh") {
    const found = this.all.filter((block) => block.kind === kind && block.code.includes(words));
    assert.equal(found.length, 1, `one block should have "${words}"`);
    this.#unread.delete(found[0]);
    return found[0].code;
  }

  /** So a command that is added to the page must be added to its test. */
  assertAllTaken() {
    assert.deepEqual([...this.#unread], []);
  }
}

/** It ends a broken test, and times nothing. A command may have to compile Tidegate first. */
const DEADLINE_MS = 10 * 60_000;
const packages = process.env.TUTORIAL_PACKAGES;
const OFFLINE = {
  npm_config_cache: `${packages}/npm`,
  npm_config_offline: "true",
  PIP_FIND_LINKS: `${packages}/pip`,
  PIP_NO_INDEX: "1",
  no_proxy: "*",
};

/** Runs commands in a shell of their own, until they end or the test does. */
export function terminal(t, commands, cwd = repository) {
  assert(packages, "these tests are run by make, which fetches the tutorial's packages");
  const options = { cwd, env: { ...process.env, ...OFFLINE }, detached: true, stdio: ["ignore", "pipe", "pipe"] };
  const child = spawn("sh", ["-ec", commands], options);
  let [said, status] = [""];
  for (const stream of [child.stdout, child.stderr]) stream.setEncoding("utf8").on("data", (text) => (said += text));
  child.on("close", (code, signal) => (status = code ?? signal));
  const signal = (name) => status === undefined && process.kill(-child.pid, name);
  t.after(() => signal("SIGKILL"));
  async function waitUntil(isDone) {
    const deadline = Date.now() + DEADLINE_MS;
    while (!isDone() && status === undefined && Date.now() < deadline) await sleep(100);
    assert(isDone(), `${commands}\n${status === undefined ? "hangs" : `ended with ${status}`}:\n${said}`);
    return said;
  }
  return {
    prints: (text) => waitUntil(() => said.includes(text)),
    succeeds: () => waitUntil(() => status === 0),
    pressCtrlC() {
      signal("SIGINT");
      return waitUntil(() => status !== undefined);
    },
  };
}
