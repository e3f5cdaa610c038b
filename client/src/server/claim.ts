// Decides which of several callers writes a run of text.
import type { TidegateError } from "../index.js";
import type { Upload } from "./upload.js";

/** The name of a run's first event, whose data is random. It is no part of the text. */
export const CLAIM = "claim";
/** How many lost claims a writer outlasts. Each takes the run over before it is refused. */
export const RIVALS = 100;

/** The gateway stores one first event and refuses any that differs, so one caller gets `true`. */
export async function claim(upload: Upload): Promise<boolean> {
  try {
    return (await upload.send([crypto.randomUUID()], { event: CLAIM })).end === null;
  } catch (error) {
    if (["differs", "ended", "expired", "aborted"].includes((error as TidegateError).reason)) return false;
    throw error;
  }
}
