import { DefaultChatTransport } from "ai";

/**
 * @param {string} url
 * @param {string} token
 */
export function readRun(url, token) {
  const transport = new DefaultChatTransport({
    headers: { authorization: `Bearer ${token}` },
    prepareReconnectToStreamRequest: () => ({ api: url }),
  });
  return transport.reconnectToStream({ chatId: "unused" });
}
