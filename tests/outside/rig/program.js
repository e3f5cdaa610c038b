// A child process that a test talks to: it writes to its standard input, and reads a JSON report from each line of its output.
import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { until } from "../../../client/test/rig/process.js";

export const PYTHON = process.env.OUTSIDE_PYTHON ?? "python3";

const running = new Set();
export const stopPrograms = () => running.forEach((child) => child.kill("SIGKILL"));
process.on("exit", stopPrograms);

/** The path of a file in `programs/`. */
export const script = (name) => fileURLToPath(new URL(`../programs/${name}`, import.meta.url));

/** The child gets none of the caller's environment, where an SDK could find a real key, address or proxy. */
export function launch(command, args, env = {}) {
  const child = spawn(command, args, { env: { PATH: process.env.PATH, PYTHONDONTWRITEBYTECODE: "1", ...env } });
  running.add(child);
  const program = {
    stdin: child.stdin,
    reports: [],
    stderr: "",
    /** The exit code or the signal, once it has ended. */
    exit: undefined,
    send: (message) => child.stdin.write(`${JSON.stringify(message)}\n`),
    /** Waits for `check`, but not for a program that has ended. */
    until: (check) =>
      until(
        async () => {
          const { exit } = program;
          const value = await check();
          if (value || exit === undefined) return value;
          throw Object.assign(new Error(`${command} ended with ${exit}:\n${program.stderr}`), { fatal: true });
        },
        () => `${check} of ${command}:\n${JSON.stringify(program.reports.slice(-5))}\n${program.stderr}`,
      ),
  };
  createInterface(child.stdout).on("line", (line) => program.reports.push(JSON.parse(line)));
  child.stderr.on("data", (text) => (program.stderr += text));
  for (const source of [child, child.stdin]) source.on("error", (error) => (program.stderr += `${error}\n`));
  child.on("close", (code, signal) => {
    program.exit = code ?? signal;
    running.delete(child);
  });
  return program;
}
