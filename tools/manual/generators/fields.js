// A resource's fields, from its CRD.
import { parse } from "yaml";
import { code, prose, table } from "./markdown.js";

/**
 * @typedef {object} Schema
 * @property {string} [type]
 * @property {string} [description]
 * @property {unknown} [default]
 * @property {string[]} [enum]
 * @property {string[]} [required]
 * @property {number} [minimum]
 * @property {number} [maximum]
 * @property {number} [maxItems]
 * @property {Schema} [items]
 * @property {Record<string, Schema>} [properties]
 */

/** Above this, a maximum only keeps a number within its type. */
const NO_REAL_MAXIMUM = 1e9;

const isSecretReference = (/** @type {Schema} */ { properties = {} }) => Object.keys(properties).join() === "key,name";

/**
 * The bounds of durations and sizes are in the messages of their rules.
 * @param {Schema & { "x-kubernetes-validations"?: { message: string }[] }} schema
 * @returns {string}
 */
function valueOf(schema) {
  const rules = (schema["x-kubernetes-validations"] ?? []).map(({ message }) => message).join("\n");
  const bounds = [...rules.matchAll(/^must be (?:a (duration of \w+ or more|size from [^,]+)|(\w+ or less))/gm)];
  if (bounds.length) return bounds.map(([, first, second]) => first ?? second).join(", and ");
  if (schema.enum) return schema.enum.map(code).join(" or ");
  if (isSecretReference(schema)) return "Secret reference";
  if (schema.type === "array") return schema.maxItems ? `list of up to ${schema.maxItems}` : "list";
  if (schema.type !== "integer") return schema.type ?? "size";
  if (schema.maximum && schema.maximum < NO_REAL_MAXIMUM) return `${schema.minimum} to ${schema.maximum}`;
  return schema.minimum === undefined ? "integer" : `${schema.minimum} or more`;
}

/**
 * @param {Schema} parent
 * @param {string} prefix
 * @returns {string[][]}
 */
function rowsOf({ properties = {}, required = [] }, prefix) {
  return Object.entries(properties).flatMap(([name, schema]) => {
    const path = prefix + name;
    if (!schema.description) throw new Error(`the field ${path} has no description`);
    const given = schema.default === undefined || typeof schema.default === "object" ? "" : code(`${schema.default}`);
    const row = [code(path), valueOf(schema), required.includes(name) ? "required" : given, prose(schema.description)];
    // A condition's fields are Kubernetes's own.
    if (isSecretReference(schema) || name === "conditions") return [row];
    return [row, ...rowsOf(schema.items ?? schema, `${path}${schema.items ? "[]" : ""}.`)];
  });
}

/**
 * @param {string} crd
 * @param {string} part `spec` or `status`
 */
export function fields(crd, part) {
  const rows = rowsOf(parse(crd).spec.versions[0].schema.openAPIV3Schema.properties[part], "");
  if (part === "spec") return table(["field", "value", "default", "meaning"], rows);
  const withoutDefaults = rows.map(([field, value, , meaning]) => [field, value, meaning]);
  return table(["field", "value", "meaning"], withoutDefaults);
}
