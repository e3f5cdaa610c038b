import Anthropic from "@anthropic-ai/sdk";

/**
 * @param {string} url
 * @param {string} token
 * @returns {Promise<AsyncIterable<Anthropic.RawMessageStreamEvent>>}
 */
export function readRun(url, token) {
  const client = new Anthropic({ baseURL: url, authToken: token, apiKey: null });
  return client.get(url, { stream: true });
}
