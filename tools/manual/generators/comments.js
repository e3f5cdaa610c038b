// The comments of a YAML mapping, which are the chart's own documentation.
import { isMap, isScalar } from "yaml";

/**
 * Each key with the comment above it. The parser gives the first key's comment to the mapping.
 * @param {unknown} node
 * @returns {{ key: string, comment: string, value: unknown }[]}
 */
export function commented(node) {
  if (!isMap(node) || node.flow) return [];
  return node.items.map(({ key, value }, index) => {
    if (!isScalar(key)) throw new Error("a key is no plain text");
    return { key: String(key.value), comment: key.commentBefore ?? (index ? "" : node.commentBefore) ?? "", value };
  });
}
