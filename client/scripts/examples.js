// Bundles and serves examples/browser. Run as a program, it listens on PORT (5173) until it is stopped.
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

const client = fileURLToPath(new URL("..", import.meta.url));
const examples = fileURLToPath(new URL("../../examples/browser/", import.meta.url));
const NAMES = ["plain", "react", "vue", "redux"];
/** @type {Record<string, string>} */
const TYPES = { ".js": "text/javascript", ".css": "text/css" };

/**
 * Bundles an app against the built package, as the app's own bundler would.
 * @param {string} entry
 */
export async function bundle(entry) {
  const { outputFiles } = await build({
    entryPoints: [entry],
    absWorkingDir: client,
    bundle: true,
    write: false,
    format: "esm",
    jsx: "automatic",
    nodePaths: [`${client}node_modules`],
    alias: {
      tidegate: "./dist/index.js",
      "tidegate/eventsource": "./dist/eventsource.js",
      "tidegate/presence": "./dist/presence.js",
      "tidegate/react": "./dist/react.js",
      "tidegate/run": "./dist/run.js",
      "tidegate/shared": "./dist/shared.js",
      "tidegate/tabs": "./dist/tabs.js",
      "tidegate/vue": "./dist/vue.js",
      // The build of Vue that compiles templates in the page.
      vue: "vue/dist/vue.esm-browser.js",
    },
  });
  return outputFiles.map(({ text }) => text).join("");
}

/** @type {Map<string | undefined, () => Promise<string | Buffer>>} */
const routes = new Map();
routes.set("/", async () => NAMES.map((name) => `<p><a href="${name}/">${name}</a></p>`).join(""));
routes.set("/tidegate.js", () => readFile(`${client}dist/index.js`));
for (const file of ["example.css", "channel.js", "plain/main.js"])
  routes.set(`/${file}`, () => readFile(examples + file));
for (const name of NAMES) {
  routes.set(`/${name}/`, () => readFile(`${examples}${name}/index.html`));
  if (name !== "plain") routes.set(`/${name}/main.js`, () => bundle(`${examples}${name}/main`));
}

export const server = createServer(async (request, response) => {
  const [path = ""] = (request.url ?? "").split("?");
  const route = routes.get(path);
  try {
    const body = await route?.();
    response.writeHead(route ? 200 : 404, { "content-type": TYPES[extname(path)] ?? "text/html" }).end(body);
  } catch (error) {
    response.writeHead(500, { "content-type": "text/plain" }).end(String(error));
  }
});

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const port = Number(process.env.PORT ?? 5173);
  server.listen(port, "127.0.0.1", () => console.log(`The examples are at http://127.0.0.1:${port}/`));
}
