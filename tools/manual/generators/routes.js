// The routes, from the OpenAPI description.
import { parse } from "yaml";
import { code, prose, table } from "./markdown.js";

/** @param {string} openapi */
export function routes(openapi) {
  const rows = Object.entries(parse(openapi, { maxAliasCount: -1 }).paths).flatMap(([path, methods]) =>
    Object.entries(methods)
      .filter(([, operation]) => operation.responses)
      .map(([method, { summary, responses }]) => [
        code(`${method.toUpperCase()} ${path}`),
        prose(summary),
        Object.keys(responses).join(", "),
      ]),
  );
  return table(["route", "job", "statuses"], rows);
}
