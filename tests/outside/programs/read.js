// Reads with the JavaScript SDKs. Each line of the input is a job, and each line of the output an item or the end of one.
// With `token`, a job reads a run with the manual's example. Without, it calls a vendor in the SDK's usual way.
import { register } from "node:module";
import { createInterface } from "node:readline";
import Anthropic from "@anthropic-ai/sdk";
import { GoogleGenAI } from "@google/genai";
import { DefaultChatTransport } from "ai";
import OpenAI from "openai";

register("./resolve.js", import.meta.url);

const [apiKey, model, messages] = ["mock", "mock", [{ role: "user", content: "When?" }]];
const callVendor = {
  openai: (baseURL) => new OpenAI({ baseURL, apiKey }).chat.completions.create({ model, messages, stream: true }),
  anthropic: (baseURL) =>
    new Anthropic({ baseURL, apiKey }).messages.create({ model, messages, max_tokens: 9, stream: true }),
  gemini: (baseUrl) =>
    new GoogleGenAI({ apiKey, httpOptions: { baseUrl } }).models.generateContentStream({ model, contents: "When?" }),
  ai: (api) => new DefaultChatTransport({ api }).sendMessages({ chatId: "1", trigger: "submit-message", messages: [] }),
};

const report = (fields) => console.log(JSON.stringify(fields));

async function read({ job, format, url, token }) {
  const { readRun } = await import(`../../../examples/sdks/read-${format}.mjs`);
  try {
    for await (const item of await (token ? readRun(url, token) : callVendor[format](url))) {
      // Gemini's items carry the response's headers.
      report({ job, item: { ...item, sdkHttpResponse: undefined } });
    }
    report({ job, end: "clean" });
  } catch (error) {
    report({ job, end: "raised", error: String(error) });
  }
}

for await (const line of createInterface(process.stdin)) read(JSON.parse(line));
