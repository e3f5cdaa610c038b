// Each alert with its remedy, from the rule file.
import { isSeq, parseDocument } from "yaml";
import { commented } from "./comments.js";
import { prose } from "./markdown.js";

/** @typedef {{ alert: string, for?: string, labels: { severity?: string }, annotations: { description: string } }} Rule */

/** @param {string} source */
export function alerts(source) {
  const nodes = parseDocument(source).getIn(["groups", 0, "rules"]);
  if (!isSeq(nodes)) throw new Error("the file has no rules");
  const rules = /** @type {Rule[]} */ (nodes.toJSON());
  const sections = nodes.items.map((node, index) => {
    const { alert, labels, annotations, for: wait } = rules[index];
    const condition = commented(node).find(({ key }) => key === "expr")?.comment;
    if (!condition) throw new Error(`${alert} has no comment above its expr, to say when it fires`);
    const severity = labels.severity === "critical" ? "Critical" : "A warning";
    const when = `${severity}, ${wait ? `after ${wait.replace(/m$/, " minutes")}` : "at once"}.`;
    return `### ${alert}\n\n${prose(condition)} ${when}\n\n${prose(annotations.description)}`;
  });
  return sections.join("\n\n");
}
