// What `make board` runs once all is built: `tidegate dev` and the app, which start and stop together.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { GATEWAY_PORT } from "./app.mjs";
import { server } from "./server.mjs";

const here = fileURLToPath(new URL(".", import.meta.url));
const { PORT = "3000", CONSOLE_PORT = "8081", CARGO_TARGET_DIR = join(here, "../../target") } = process.env;

for (const [name, port] of Object.entries({ PORT, GATEWAY_PORT, CONSOLE_PORT })) {
  const probe = createServer().listen(Number(port), "127.0.0.1");
  await once(probe, "listening").catch(({ code }) => {
    const why = code === "EADDRINUSE" ? "is in use" : `can't be used (${code})`;
    console.error(`Port ${port} ${why}. Choose another: make board ${name}=NUMBER`);
    process.exit(1);
  });
  await once(probe.close(), "close");
}

const flags = [`--listen=127.0.0.1:${GATEWAY_PORT}`, `--admin-listen=127.0.0.1:${CONSOLE_PORT}`, "--log-level=error"];
const binary = join(CARGO_TARGET_DIR, "debug/tidegate");
const gateway = spawn(binary, ["dev", join(here, "channels.yaml"), ...flags], { stdio: ["ignore", "pipe", "inherit"] });
gateway.on("exit", (code) => process.exit(code ?? 1));
for (const ending of ["SIGINT", "SIGTERM", "SIGHUP", "exit"]) process.on(ending, () => gateway.kill());

server.on("listening", () => console.log(`\nOpen http://127.0.0.1:${PORT}/ in two tabs. Ctrl-C stops it.`));

// `tidegate dev` prints each of the three channels once it serves it.
let waiting = 3;
createInterface(gateway.stdout).on("line", (line) => {
  console.log(line);
  if (line.startsWith("Channel") && --waiting === 0) server.listen(Number(PORT), "127.0.0.1");
});
