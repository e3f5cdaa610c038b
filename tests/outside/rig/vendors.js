// One answer in each vendor's wire format, and a server that sends it as the vendor would.
import { once } from "node:events";
import { createServer } from "node:http";

export const WORDS = ["The ", "tide\n", "turns ", "at 潮 ", "🌊", ' "six".'];

const event = (data, lineEnd = "\n") => `data: ${JSON.stringify(data)}${lineEnd}${lineEnd}`;
const typed = (type, fields) => `event: ${type}\n${event({ type, ...fields })}`;

function completionChunk(delta, finish_reason = null) {
  const choices = [{ index: 0, delta, finish_reason }];
  return event({ id: "chatcmpl-1", object: "chat.completion.chunk", created: 1, model: "mock", choices });
}

function candidate(text, fields) {
  const candidates = [{ content: { role: "model", parts: [{ text }] }, index: 0, ...fields }];
  return event({ candidates, modelVersion: "mock" }, "\r\n");
}

/**
 * `events` is the answer on the wire. Its first `half` events hold the first three words, and the last of them is a word.
 * `text` gives the words in an item that an SDK yields, and `isLast` whether that item says that the answer is whole.
 */
export const FORMATS = {
  openai: {
    events: [
      completionChunk({ role: "assistant", content: "" }),
      ...WORDS.map((content) => completionChunk({ content })),
      completionChunk({}, "stop"),
      "data: [DONE]\n\n",
    ],
    half: 4,
    text: (item) => item.choices[0].delta.content,
    isLast: (item) => item.choices[0].finish_reason === "stop",
  },
  anthropic: {
    events: [
      typed("message_start", {
        message: {
          id: "msg_1",
          type: "message",
          role: "assistant",
          model: "mock",
          content: [],
          usage: { input_tokens: 3, output_tokens: 0 },
        },
      }),
      typed("content_block_start", { index: 0, content_block: { type: "text", text: "" } }),
      ...WORDS.flatMap((text) => [
        typed("ping"),
        typed("content_block_delta", { index: 0, delta: { type: "text_delta", text } }),
      ]),
      typed("content_block_stop", { index: 0 }),
      typed("message_delta", { delta: { stop_reason: "end_turn" }, usage: { output_tokens: WORDS.length } }),
      typed("message_stop"),
    ],
    half: 8,
    text: (item) => item.delta?.text,
    isLast: (item) => item.type === "message_stop",
  },
  gemini: {
    events: [...WORDS.slice(0, -1).map((text) => candidate(text)), candidate(WORDS.at(-1), { finishReason: "STOP" })],
    half: 3,
    text: (item) => item.candidates[0].content.parts[0].text,
    isLast: (item) => item.candidates[0].finishReason === "STOP",
  },
  ai: {
    events: [
      event({ type: "start", messageId: "message-1" }),
      event({ type: "text-start", id: "text-1" }),
      ...WORDS.map((delta) => event({ type: "text-delta", id: "text-1", delta })),
      event({ type: "text-end", id: "text-1" }),
      event({ type: "finish" }),
      "data: [DONE]\n\n",
    ],
    half: 5,
    text: (item) => item.delta,
    isLast: (item) => item.type === "finish",
  },
};

/** What Gemini sends in place of an event when it fails after its 200. */
export const BARE_ERROR = `${JSON.stringify({ error: { code: 503, message: "Overloaded", status: "UNAVAILABLE" } }, null, 2)}\n`;

/** Answers any request under `/FORMAT` with that format's answer. */
export async function startVendor() {
  const requests = [];
  const server = createServer((request, response) => {
    requests.push(request);
    const { events } = FORMATS[request.url.split("/")[1]];
    request.resume().on("end", () => {
      response.writeHead(200, { "content-type": "text/event-stream", connection: "close" }).end(events.join(""));
    });
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return { url: `http://127.0.0.1:${server.address().port}`, requests };
}
