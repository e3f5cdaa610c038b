// Writes runs with `tidegate/server`. Each line of the input is a job, which pipes a model's response into a run.
import { createInterface } from "node:readline";
import { channel } from "../../../client/dist/server.js";

async function write({ url, token, topic, id, model }) {
  const { end } = await channel(url, { token }).writeRun(topic, id, (signal) => fetch(model, { signal }));
  return end;
}

for await (const line of createInterface(process.stdin)) {
  const job = JSON.parse(line);
  write(job)
    .catch(String)
    .then((end) => console.log(JSON.stringify({ id: job.id, end })));
}
