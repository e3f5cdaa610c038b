// Covers the package, the console and the examples. `npm run lint` runs it from the repository's root.
import js from "@eslint/js";
import html from "eslint-plugin-html";
import reactHooks from "eslint-plugin-react-hooks";
import { defineConfig } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";

export default defineConfig(
  { ignores: ["**/dist"] },
  js.configs.recommended,
  { files: ["**/*.{ts,tsx}"], extends: [typescript.configs.strict] },
  { files: ["**/react.ts", "**/*.{tsx,jsx}"], extends: [reactHooks.configs.flat.recommended] },
  { files: ["**/*.jsx"], languageOptions: { parserOptions: { ecmaFeatures: { jsx: true } } } },
  {
    files: ["**/{console,board,browser,chat,clients,django,gap,notifications,test,manual}/**/*.{js,jsx}"],
    languageOptions: { globals: globals.browser },
  },
  {
    files: ["**/{scripts,backend,board,chat,notifications,test,cluster,manual}/**/*.{js,mjs}"],
    languageOptions: { globals: globals.node },
  },
  {
    files: ["**/clients/*.html"],
    plugins: { html },
    languageOptions: { globals: { ...globals.browser, htmx: "readonly", Tidegate: "readonly" } },
  },
  { rules: { eqeqeq: "error", "no-restricted-properties": ["error", { property: "innerHTML" }] } },
);
