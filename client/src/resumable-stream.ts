// The interface of the package `resumable-stream`, on runs. Each stream is the one run of a topic of its own.
import { guard } from "./error.js";
import { TidegateError } from "./index.js";
import { followRun } from "./run.js";
import { channel, type RunList } from "./server/channel.js";
import { claim, CLAIM, RIVALS } from "./server/claim.js";
import { createHttp, type ChannelOptions } from "./server/http.js";
import { abortRun, pipe } from "./server/pipe.js";
import { checkSource, textOf } from "./server/source.js";
import { signToken } from "./server/token.js";
import { Upload } from "./server/upload.js";

const RUN_ID = "stream";
/** Readers learn of a writer's death after this long. */
const IDLE_TIMEOUT_MS = 60_000;
/** A reader gives up after about a minute without a gateway. */
const BACKOFF = { baseMs: 100, capMs: 1000, retries: 120 };

export interface CreateResumableStreamContextOptions extends Partial<ChannelOptions> {
  /** Keeps a serverless function alive until the stream is stored. `null` on a server that stays up. */
  waitUntil: ((promise: Promise<unknown>) => void) | null;
  /** The first segment of the topics. Default: `resumable-stream`. */
  keyPrefix?: string;
  /** The channel's URL. Default: the variable `TIDEGATE_CHANNEL_URL`. */
  url?: string | URL;
  /** The publish token. Default: the variable `TIDEGATE_PUBLISH_TOKEN`. */
  token?: string;
  /** Signs the JWTs with which streams are read. Default: the variable `TIDEGATE_JWT_KEY`, or else no JWT. */
  jwtKey?: string | Uint8Array;
  /** Gives the subscriber token for a topic, in place of `jwtKey`. */
  subscriberToken?: (topic: string) => string | Promise<string>;
  /** Told why a stream couldn't be stored whole. Default: `console.error`. */
  onError?: (error: unknown) => unknown;
  /** Unused: it concerns Redis. */
  publisher?: unknown;
  /** Unused: it concerns Redis. */
  subscriber?: unknown;
  /** Unused: it concerns Redis. */
  doneWatchdogIntervalMs?: number;
}

type Create = (
  streamId: string,
  makeStream: () => ReadableStream<string>,
  skipCharacters?: number,
) => Promise<ReadableStream<string> | null>;

/** A stream that one of these gives has all of the text, or errors. Only a cancelled run ends early. */
export interface ResumableStreamContext {
  /** Stores and gives the stream of `makeStream` if the id is new. Otherwise it resumes, or gives `null` once done. */
  resumableStream: Create;
  /** The same as `resumableStream`, since an id is never written twice. */
  createNewResumableStream: Create;
  /** Gives `null` for a stream that is done, and `undefined` for an unknown id. */
  resumeExistingStream: (
    streamId: string,
    skipCharacters?: number,
  ) => Promise<ReadableStream<string> | null | undefined>;
  /** Gives `true` while the stream is written, `"DONE"` after any end, and `null` for an unknown id. */
  hasExistingStream: (streamId: string) => Promise<null | true | "DONE">;
}

const variable = (name: string): string | undefined =>
  (globalThis as { process?: { env: Record<string, string | undefined> } }).process?.env[name] || undefined;

function required(option: string, name: string): string {
  const value = variable(name);
  if (!value) throw new TypeError(`Set the environment variable ${name}, or give the option ${option}`);
  return value;
}

/** Escapes as the gateway does a claim in a grant, so that `PREFIX.{sub}` grants a stream's topic. */
const segment = (text: string): string =>
  text.replace(/[.*>~\p{White_Space}\p{Cc}]/gu, (character) =>
    Array.from(new TextEncoder().encode(character), (byte) => `~${byte.toString(16).padStart(2, "0")}`)
      .join("")
      .toUpperCase(),
  );

export function createResumableStreamContext(options: CreateResumableStreamContextOptions): ResumableStreamContext {
  const { waitUntil, subscriberToken, onError = console.error, jwtKey: key = variable("TIDEGATE_JWT_KEY") } = options;
  const url = options.url ?? required("url", "TIDEGATE_CHANNEL_URL");
  const settings = { ...options, token: options.token ?? required("token", "TIDEGATE_PUBLISH_TOKEN") };
  const [http, { listRuns }] = [createHttp(url, settings), channel(url, settings)];
  const topicOf = (streamId: string): string =>
    `${segment(options.keyPrefix || "resumable-stream")}.${segment(streamId)}`;

  /** Asks the list, since a `POST` would keep a dead writer's run alive. */
  async function find(streamId: string): Promise<RunList["runs"][number] | undefined> {
    // A slow search gives an empty page, and says where to go on.
    for (let before: string | null = null; ;) {
      const page: RunList = await listRuns(topicOf(streamId), { limit: 1, before });
      if (page.runs.length || !(before = page.before)) return page.runs[0];
    }
  }

  function tokenFor(subject: string): (() => string | Promise<string>) | undefined {
    const topic = topicOf(subject);
    if (subscriberToken) return () => subscriberToken(topic);
    return key === undefined ? undefined : () => signToken({ key, subject, claims: { topics: [topic] } });
  }

  /** Aborts `stop` at a 401 that a fresh token hasn't mended. The reader would otherwise go on asking for tokens. */
  function fetchUntilRefused(stop: AbortController): ChannelOptions["fetch"] {
    const setting = subscriberToken ? "subscriberToken" : "jwtKey, or the variable TIDEGATE_JWT_KEY";
    let wasRefused = false;
    return async (url, init) => {
      const response = await (options.fetch ?? fetch)(url, init);
      const { status } = response;
      if (status === 401 && (wasRefused || (!subscriberToken && key === undefined))) {
        const { detail = "HTTP 401" } = (await response.json().catch(() => ({}))) as { detail?: string };
        const message = `Reading the stream was refused: check the option ${setting} (${detail})`;
        stop.abort(new TidegateError({ reason: "unauthorized", message, status }));
      }
      wasRefused = status === 401;
      return response;
    };
  }

  /** Connects only when it is read. Aborting `stop` makes it error. */
  function read(streamId: string, skipCharacters = 0, stop = new AbortController()): ReadableStream<string> {
    const run = followRun(url, {
      topic: topicOf(streamId),
      run: `id:${RUN_ID}`,
      token: tokenFor(streamId),
      fetch: fetchUntilRefused(stop),
      backoff: BACKOFF,
      signal: stop.signal,
    });
    const events = run[Symbol.asyncIterator]();
    let skip = skipCharacters > 0 ? skipCharacters : 0;
    async function pull(controller: ReadableStreamDefaultController<string>): Promise<void> {
      for (let next; !(next = await events.next()).done;) {
        const { event, data } = next.value;
        if (event === CLAIM) continue;
        const text = data.slice(skip);
        skip = Math.max(0, skip - data.length);
        if (text) return controller.enqueue(text);
      }
      controller.close();
    }
    return new ReadableStream({ pull, cancel: () => stop.abort() }, { highWaterMark: 0 });
  }

  const resumeExistingStream: ResumableStreamContext["resumeExistingStream"] = async (streamId, skipCharacters) => {
    const run = await find(streamId);
    if (!run) return undefined;
    // An aborted run is read, so that its reader gets the error.
    return run.end === "complete" || run.end === "cancelled" ? null : read(streamId, skipCharacters);
  };

  const resumableStream: Create = async (streamId, makeStream, skipCharacters) => {
    const existing = await resumeExistingStream(streamId, skipCharacters);
    if (existing !== undefined) return existing;
    const topic = topicOf(streamId);
    const upload = new Upload(http, {
      topic,
      id: RUN_ID,
      isText: true,
      idleTimeoutMs: IDLE_TIMEOUT_MS,
      strays: RIVALS,
    });
    if (!(await claim(upload))) return (await resumeExistingStream(streamId, skipCharacters)) ?? null;

    let source: ReadableStream<string>;
    try {
      source = checkSource(makeStream());
    } catch (error) {
      await abortRun(upload);
      throw error;
    }
    const reader = new AbortController();
    const written = pipe(upload, (stop) => textOf(source, stop)).catch((error: { reason?: string }) => {
      // After a failure of the source, the reader gets the text so far and then the run's end.
      if (error.reason !== "source") reader.abort(error);
      guard(() => onError(error));
    });
    waitUntil?.(written);
    return read(streamId, 0, reader);
  };

  return {
    resumableStream,
    createNewResumableStream: resumableStream,
    resumeExistingStream,
    async hasExistingStream(streamId) {
      const run = await find(streamId);
      return run ? !run.end || "DONE" : null;
    },
  };
}
