// Runs commands against the one cluster that run.sh has chosen, and waits on conditions.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";

import { Blocks, repository } from "../../manual/reader.js";

assert.ok(process.env.TIDEGATE_TEST_KUBECONFIG, "these tests are run by `make test-cluster`");
export const env = { ...process.env, KUBECONFIG: process.env.TIDEGATE_TEST_KUBECONFIG };

/** It ends a broken test, and times nothing. */
export const DEADLINE_SECONDS = 300;

/** Resolves to the output, or rejects with all that the command said. */
export function run(program, args, input = "") {
  const options = { env, cwd: repository, maxBuffer: 1 << 26, timeout: (DEADLINE_SECONDS + 30) * 1000 };
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, options, (error, out) =>
      error ? reject(new Error(error.message + out)) : resolve(out),
    );
    child.stdin.on("error", () => {}).end(input);
  });
}

export const shell = (script) => run("sh", ["-ec", script]);

/** Polls until `condition` gives something true, and resolves to that. A condition that throws is tried again. */
export async function eventually(what, condition) {
  const deadline = Date.now() + DEADLINE_SECONDS * 1000;
  for (;;) {
    let cause;
    const found = await condition().catch((error) => void (cause = error));
    if (found) return found;
    if (Date.now() > deadline) throw new Error(`gave up waiting until ${what}`, { cause });
    await sleep(2000);
  }
}

/** The commands in the manual's one shell block that has `words`. */
export const documented = (page, words) => new Blocks(page).take(words);
