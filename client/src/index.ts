// The package's public surface.
export { TidegateError } from "./error.js";
export { subscribe } from "./subscribe.js";
export type { ChannelEvent, GapReason } from "./event.js";
export type { Handler, Metric, Options } from "./options.js";
export type { Receipt } from "./publish.js";
export type { Cause, State } from "./state.js";
export type { Subscription } from "./subscribe.js";
