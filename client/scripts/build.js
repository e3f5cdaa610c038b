// Writes the package's JavaScript. dist/index.js is one file that a page can load as it is.
import { copyFile, rm } from "node:fs/promises";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
/** @type {import("esbuild").BuildOptions} */
const common = { bundle: true, format: "esm", target: "es2022", outdir: "dist" };
const extras = { ...common, external: ["react", "vue", "./index.js"] };

await rm("dist", { recursive: true, force: true });
await build({ ...common, entryPoints: ["src/index.ts"] });
await build({
  ...common,
  entryPoints: { "eventsource.min": "src/eventsource.ts" },
  format: "iife",
  globalName: "Tidegate",
  minify: true,
});
await build({ ...extras, entryPoints: ["src/react.ts"], banner: { js: '"use client";' } });
await build({
  ...extras,
  entryPoints: ["src/vue.ts", "src/tabs.ts", "src/shared.ts", "src/run.ts", "src/presence.ts", "src/eventsource.ts"],
});
await build({
  ...common,
  entryPoints: ["src/server.ts", "src/resumable-stream.ts"],
  // From any folder, the core is the package's own file, so that there is one class TidegateError.
  plugins: [
    {
      name: "core",
      setup: ({ onResolve }) => onResolve({ filter: /\/index\.js$/ }, () => ({ path: "./index.js", external: true })),
    },
  ],
});
await copyFile("../LICENSE", "dist/LICENSE");
