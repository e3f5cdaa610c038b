// Child processes, free ports and waiting.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";

const DEADLINE_MS = 60_000;
const running = new Set();

process.on("exit", () => running.forEach((child) => child.kill("SIGKILL")));
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** Polls `check` until it gives something truthy without throwing, and gives that. */
export async function until(check, describe = () => String(check)) {
  const deadline = Date.now() + DEADLINE_MS;
  for (let failure; ; await delay(25)) {
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      if (error.fatal) throw error;
      failure = error;
    }
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${await describe()}`, { cause: failure });
  }
}

/** Waits until `read` gives exactly `expected`. A timeout shows what it gave instead. */
export const becomes = (read, expected) => until(async () => isDeepStrictEqual(await read(), expected), read);

/** Comes from below the kernel's ephemeral range, so no outgoing connection takes it before its server does. */
let nextPort = 10_000 + (process.pid % 100) * 100;
export async function freePort() {
  for (;;) {
    const port = nextPort++;
    const server = createServer().listen(port, "127.0.0.1");
    try {
      await once(server, "listening");
    } catch (error) {
      if (error.code === "EADDRINUSE") continue;
      throw error;
    }
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
}

export function start(command, args, options = {}) {
  const child = spawn(command, args, { stdio: ["ignore", "pipe", "pipe"], ...options });
  running.add(child);
  const program = {
    /** The end of all that it has written. */
    output: "",
    stdout: "",
    ended: false,
    /** Waits for `check`, but not for a program that has ended. */
    until: (check) =>
      until(
        () => {
          if (!program.ended) return check();
          throw Object.assign(new Error(`${command} ended:\n${program.output}`), { fatal: true });
        },
        () => `${check} of ${command}:\n${program.output}`,
      ),
    async stop(signal = "SIGKILL") {
      child.kill(signal);
      await until(() => program.ended);
    },
  };
  const record = (text) => (program.output = (program.output + text).slice(-20_000));
  child.stdout.setEncoding("utf8").on("data", (text) => {
    record(text);
    program.stdout += text;
  });
  child.stderr.on("data", record);
  child.on("error", record);
  child.on("close", () => {
    program.ended = true;
    running.delete(child);
  });
  return program;
}
