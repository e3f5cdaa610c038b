import OpenAI from "openai";

/**
 * @param {string} url
 * @param {string} token
 * @returns {Promise<AsyncIterable<OpenAI.ChatCompletionChunk>>}
 */
export function readRun(url, token) {
  const client = new OpenAI({ baseURL: url, apiKey: token });
  return client.get(url, { stream: true });
}
