// The public surface of `tidegate/server`.
export { TidegateError } from "./index.js";
export { channel } from "./server/channel.js";
export { signToken } from "./server/token.js";
export type { Channel, RunList } from "./server/channel.js";
export type { ChannelOptions } from "./server/http.js";
export type { BatchEntry, Receipt } from "./server/publish.js";
export type { RunSource } from "./server/source.js";
export type { TokenOptions } from "./server/token.js";
export type { RunResult, WriteOptions } from "./server/write.js";
