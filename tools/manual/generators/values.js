// The chart's values, from the comments in values.yaml.
import { isNode, parseDocument, stringify } from "yaml";
import { commented } from "./comments.js";
import { code, prose, table } from "./markdown.js";

/** These parts of the chart take the same settings for their pods as `gateway`, which explains them. */
const LIKE_GATEWAY = /^(operator|nats)\.(\w+)$/;

const isGroup = (/** @type {unknown} */ node) => commented(node).some(({ comment }) => comment);

/**
 * A mapping with no comment inside is one value, as `resources` is.
 * @param {unknown} node
 * @param {string} prefix
 * @returns {{ path: string, comment: string, value: unknown }[]}
 */
function leaves(node, prefix) {
  return commented(node).flatMap(({ key, comment, value }) =>
    isGroup(value) ? leaves(value, `${prefix}${key}.`) : [{ path: prefix + key, comment, value }],
  );
}

/** @param {string} source */
export function values(source) {
  const { contents } = parseDocument(source);
  const all = leaves(contents, "");
  const rows = all.map(({ path, comment, value }) => {
    const twin = path.replace(LIKE_GATEWAY, "gateway.$2");
    const hasTwin = twin !== path && all.some((other) => other.path === twin);
    const isOwn = comment && !comment.includes("the same as under `gateway`");
    if (!isOwn && !hasTwin) throw new Error(`the value ${path} has no comment`);
    const options = /** @type {const} */ ({ collectionStyle: "flow", flowCollectionPadding: false, lineWidth: 0 });
    const given = stringify(isNode(value) ? value.toJSON() : value, options).trim();
    return { path, cells: [code(path), code(given), isOwn ? prose(comment) : `As \`${twin}\`.`] };
  });
  const section = (/** @type {string} */ title, /** @type {string} */ about, /** @type {RegExp} */ paths) => {
    const own = rows.filter(({ path }) => paths.test(path)).map(({ cells }) => cells);
    return [`## ${title}`, prose(about), table(["value", "default", "meaning"], own)].filter(Boolean).join("\n\n");
  };
  const groups = commented(contents).filter(({ value }) => isGroup(value));
  return [
    section("The whole release", "", /^\w+$/),
    ...groups.map(({ key, comment }) => section(key, comment, new RegExp(`^${key}\\.`))),
  ].join("\n");
}
