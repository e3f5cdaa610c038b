// The last release, as tests/tools/install.sh has left it in the cache.
import { homedir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { build } from "esbuild";
import { ROOT, scratch } from "./backend.js";

const SOURCE = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "tidegate/last-release");
export const RELEASED_BINARY = join(SOURCE, "tidegate-released");

/** Its client's `subscribe`, `followRun` and `subscribeWithPresence`, built from its source. */
export async function releasedClient() {
  const outfile = join(scratch, "released-client.mjs");
  const contents = ["index", "run", "presence"].map((name) => `export * from "./${name}.ts";`).join("\n");
  await build({
    stdin: { contents, resolveDir: join(SOURCE, "client/src") },
    nodePaths: [join(ROOT, "client/node_modules")],
    bundle: true,
    format: "esm",
    outfile,
  });
  return import(pathToFileURL(outfile).href);
}

/** A script for a page, which defines `Released.subscribe` and `Released.acrossTabs`. */
export async function releasedScript() {
  const { outputFiles } = await build({
    stdin: {
      contents: 'export * from "./index.ts"; export * from "./tabs.ts";',
      resolveDir: join(SOURCE, "client/src"),
    },
    nodePaths: [join(ROOT, "client/node_modules")],
    bundle: true,
    globalName: "Released",
    write: false,
  });
  return outputFiles[0].text;
}
