// The writers of named runs, behind one interface. Each takes the channel's URL and a run, and gives:
//
//   source     a stream for the test to write the model's events to
//   hasStopped whether the writer has acted on a Stop
//   end        waits for the writer to finish, and gives the run's end as the writer saw it
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { PUBLISH_TOKEN, ROOT } from "../../../client/test/rig/backend.js";
import { launch, PYTHON, script } from "./program.js";

const BINARY = join(process.env.CARGO_TARGET_DIR ?? join(ROOT, "target"), "debug/tidegate");
const EXIT_CODES = { 0: "complete", 3: "cancelled" };

/** The model's open responses, by the id of the run that each is for. */
const responses = new Map();
const model = createServer((request, response) => {
  response.writeHead(200, { "content-type": "text/event-stream", connection: "close" }).flushHeaders();
  responses.set(request.url.slice(1), response);
});
await once(model.listen(0, "127.0.0.1").unref(), "listening");

/** A library has acted on a Stop when its call has returned, and it has dropped its request to the model. */
function library(program, options) {
  return async (url, { topic, id }) => {
    program.send({
      url,
      token: PUBLISH_TOKEN,
      topic,
      id,
      model: `http://127.0.0.1:${model.address().port}/${id}`,
      ...options,
    });
    const end = () => program.reports.find((report) => report.id === id)?.end;
    await program.until(() => responses.has(id) || end());
    const source = responses.get(id);
    if (!source) throw new Error(`The writer didn't call the model: ${end()}`);
    return { source, hasStopped: () => end() && source.closed, end: () => program.until(end) };
  };
}

/** The command says that it was stopped, and exits only after its input has ended. */
function command(url, { topic, id }) {
  const program = launch(BINARY, [
    "publish",
    "--stream",
    "--sse",
    `${url}?topic=${topic}`,
    "--run",
    id,
    "--token",
    PUBLISH_TOKEN,
  ]);
  return {
    source: program.stdin,
    hasStopped: () => program.stderr.includes("cancelled"),
    async end() {
      await program.until(() => program.exit !== undefined);
      return EXIT_CODES[program.exit] ?? `${program.exit}: ${program.stderr}`;
    },
  };
}

const python = launch(PYTHON, [script("write.py")]);

export const WRITERS = {
  "tidegate/server": library(launch(process.execPath, [script("write.js")])),
  "Python's Channel": library(python, { is_async: false }),
  "Python's AsyncChannel": library(python, { is_async: true }),
  "tidegate publish --stream": command,
};
