// Splits a gateway's event stream into its blocks. A gateway ends every line with LF alone.

/** Characters of one unfinished line: the most that NATS can be set to carry. */
const MAX_LINE = 2 ** 26;

/** The fields between two empty lines. A comment heartbeat has only `id`, and a transient event has none. */
export type Block = Partial<Record<"event" | "data" | "id" | "retry", string>>;

/** Gives a function that takes the stream's next bytes, and gives the blocks that they complete. */
export function createSplitter(): (bytes: Uint8Array) => Block[] {
  const decoder = new TextDecoder();
  let unfinished = "";
  let block: Block = {};
  return (bytes) => {
    const blocks: Block[] = [];
    const lines = decoder.decode(bytes, { stream: true }).split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    if (unfinished.length > MAX_LINE) throw new RangeError("An event is too large");
    for (const line of lines) {
      const [start = "", name] = (/^(event|data|id|retry): ?/.exec(line) ?? []) as [string, keyof Block] | [];
      if (name) block[name] = (name === "data" && name in block ? `${block.data}\n` : "") + line.slice(start.length);
      if (line) continue;
      blocks.push(block);
      block = {};
    }
    return blocks;
  };
}
