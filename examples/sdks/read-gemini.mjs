import { GoogleGenAI } from "@google/genai";

/**
 * @param {string} url
 * @param {string} token
 */
export function readRun(url, token) {
  const headers = { authorization: `Bearer ${token}` };
  const client = new GoogleGenAI({
    apiKey: "unused",
    httpOptions: { baseUrl: url, fetch: (_, init) => fetch(url, { headers, signal: init?.signal }) },
  });
  return client.models.generateContentStream({ model: "unused", contents: "unused" });
}
