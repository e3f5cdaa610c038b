// The repository's rules, for code that runs in Node.
import { createRequire } from "node:module";
import rules from "../../client/eslint.config.js";

const globals = createRequire(new URL("../../client/", import.meta.url))("globals");

export default [...rules, { languageOptions: { globals: globals.node } }];
