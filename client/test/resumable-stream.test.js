// `tidegate/resumable-stream`, by itself and in an app on the `ai` package.
import assert from "node:assert/strict";
import { json } from "node:stream/consumers";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { AbstractChat, DefaultChatTransport, streamText, UI_MESSAGE_STREAM_HEADERS } from "ai";
import { MockLanguageModelV3 } from "ai/test";
import { createResumableStreamContext } from "../dist/resumable-stream.js";
import { channel as connect } from "../dist/server.js";
import { createChannel, HMAC, jwt, JWT_ACCESS, PUBLISH_TOKEN, startGateway } from "./rig/backend.js";
import { becomes, until } from "./rig/process.js";
import { listen, startRelay } from "./rig/relay.js";
import { suite } from "./rig/scene.js";

const token = PUBLISH_TOKEN;

async function setUp(spec, options) {
  const channel = await createChannel({ runs: {}, ...spec });
  const [pending, errors] = [[], []];
  const settings = { waitUntil: (promise) => pending.push(promise), onError: (error) => errors.push(error) };
  const context = (url = channel.url) => createResumableStreamContext({ url, token, ...settings, ...options });
  return { channel, context, errors, written: () => Promise.all(pending) };
}

/** A stream that the test feeds. */
function feed(...first) {
  const source = { isCancelled: false };
  source.stream = new ReadableStream({
    start: (controller) => void (source.controller = controller),
    cancel: () => void (source.isCancelled = true),
  });
  source.give = (...chunks) => chunks.forEach((chunk) => source.controller.enqueue(chunk));
  source.give(...first);
  return source;
}

/** All of its text, and then the reason of its error if it has one. */
async function readAll(stream, each = () => undefined) {
  let text = "";
  try {
    for await (const chunk of stream) each((text += chunk));
  } catch (error) {
    return `${text} threw ${error.reason}`;
  }
  return text;
}

/** What `useChat` is built on, with its state in plain fields. */
class Chat extends AbstractChat {
  constructor(api) {
    const state = {
      status: "ready",
      messages: [],
      pushMessage: (message) => state.messages.push(message),
      replaceMessage: (index, message) => (state.messages[index] = message),
      snapshot: structuredClone,
    };
    super({ id: "chat", state, transport: new DefaultChatTransport({ api }) });
  }

  get answer() {
    return this.lastMessage?.role === "assistant" && this.lastMessage.parts.map(({ text }) => text).join("");
  }
}

suite("the resumable-stream adapter", () => {
  test("strings come back exactly, from any character on, and null differs from undefined", async () => {
    const { context, written } = await setUp();
    const [writer, reader, id] = [context(), context(), "any id.*>~é"];
    assert.deepEqual([await reader.hasExistingStream(id), await reader.resumeExistingStream(id)], [null, undefined]);
    const chunks = ["\ufeffa\r\n", "\r", "", "\ud83d", "\ude00 data: x\n\n\0", "\ufeff", "é😀".repeat(150_000), " "];
    const source = feed(...chunks.slice(0, 4));
    const own = await writer.createNewResumableStream(id, () => source.stream);
    assert.equal(await reader.hasExistingStream(id), true);
    const skips = [0, 3, 5, 200_000];
    const resumed = await Promise.all(skips.map((skip) => reader.resumeExistingStream(id, skip)));
    // One request each, so that every odd character begins a body.
    for (const chunk of chunks.slice(4)) source.give(await delay(80, chunk));
    source.controller.close();
    const whole = chunks.join("");
    assert((await readAll(own)) === whole);
    for (const [index, skip] of skips.entries())
      assert((await readAll(resumed[index])) === whole.slice(skip), `${skip}`);
    await written();
    assert.deepEqual([await reader.hasExistingStream(id), await reader.resumeExistingStream(id)], ["DONE", null]);
    assert.equal(await reader.resumableStream(id, () => assert.fail()), null);
  });

  test("of callers at the same time one makes the stream, which goes on when its own reader leaves", async (t) => {
    const { channel, context, errors } = await setUp();
    const urls = [channel.url, (await startGateway(t)).url + channel.path];
    for (const id of ["1", "2", "3"]) {
      const source = feed("one ");
      const maker = [];
      const streams = await Promise.all(
        [...urls, ...urls, ...urls].map((url, index) =>
          context(url).resumableStream(id, () => (maker.push(index), source.stream)),
        ),
      );
      assert.equal(maker.length, 1);
      await streams.splice(maker[0], 1)[0].cancel();
      source.give("two");
      source.controller.close();
      assert.deepEqual(await Promise.all(streams.map((stream) => readAll(stream))), Array(5).fill("one two"));
    }
    assert.deepEqual(errors, []);
  });

  test("a stream whose source failed errors for every reader, and a cancelled one ends", async () => {
    const { channel, context, errors, written } = await setUp();
    const [failing, stopped] = [feed("half"), feed("enough")];
    const own = await context().createNewResumableStream("failing", () => failing.stream);
    assert.equal(await readAll(own, () => failing.controller.error(new Error("no model"))), "half threw aborted");
    assert.equal(await readAll(await context().resumeExistingStream("failing")), "half threw aborted");

    const stop = () => connect(channel.url, { token }).cancelRun("resumable-stream.stopped", "stream");
    assert.equal(await readAll(await context().resumableStream("stopped", () => stopped.stream), stop), "enough");
    await written();
    assert(stopped.isCancelled);
    assert.deepEqual(
      errors.map(({ message }) => message),
      ["The run's source failed: no model"],
    );
  });

  test("a stream that retention has cut into errors", async (t) => {
    const { channel, context, written } = await setUp({ retention: { maxEvents: 4 } });
    const source = feed("a");
    const own = await context().createNewResumableStream("1", () => source.stream);
    for await (const chunk of own) {
      if (chunk === "aaaaaa") break;
      source.give(`${chunk}a`);
    }
    const late = context((await startGateway(t)).url + channel.path);
    assert.equal(await readAll(await late.resumeExistingStream("1")), " threw gap");
    source.controller.close();
    await written();
  });

  test("a private channel is read with a JWT, and not with the publish token", async () => {
    const access = { jwt: { ...JWT_ACCESS.jwt, topics: ["resumable-stream.{sub}"] } };
    const { channel, context, written } = await setUp({ access }, { jwtKey: HMAC });
    const text = () => ReadableStream.from(["private"]);
    assert.equal(await readAll(await context().resumableStream("a.b c", text)), "private");
    const keyless = createResumableStreamContext({ url: channel.url, token, waitUntil: null });
    assert.equal(await readAll(await keyless.resumableStream("2", text)), " threw unauthorized");
    await written();
    assert.throws(() => createResumableStreamContext({ waitUntil: null }), /TIDEGATE_CHANNEL_URL/);
  });

  test("a wrong key or token fails at once, and names its setting", async () => {
    const { channel } = await setUp({ access: JWT_ACCESS });
    const text = () => ReadableStream.from(["private"]);
    const context = (options) => createResumableStreamContext({ url: channel.url, token, waitUntil: null, ...options });
    for (const [id, options, message] of [
      ["1", { jwtKey: "wrong" }, /jwtKey.*TIDEGATE_JWT_KEY.*signature/],
      ["2", {}, /jwtKey/],
      ["3", { subscriberToken: () => "wrong" }, /subscriberToken/],
    ]) {
      const stream = await context(options).resumableStream(id, text);
      const signal = AbortSignal.timeout(8000);
      await assert.rejects(stream.pipeTo(new WritableStream(), { signal, preventCancel: true }), {
        status: 401,
        message,
      });
    }
    const tokens = [jwt({}, -3600), jwt()];
    const renewed = context({ subscriberToken: () => tokens.shift() });
    assert.equal(await readAll(await renewed.resumableStream("4", text)), "private");
    await assert.rejects(context({ token: "wrong" }).resumableStream("5", text), /publish token.*option token/);
  });

  test("a call rejects with what makeStream throws", async () => {
    const { context } = await setUp();
    const failure = new Error("no model");
    const throws = () => assert.fail(failure);
    await assert.rejects(context().createNewResumableStream("1", throws), failure);
    assert.equal(await readAll(await context().resumeExistingStream("1")), " threw aborted");
  });

  test("a stream's creator skips nothing", async () => {
    const { context } = await setUp();
    assert.equal(await readAll(await context().resumableStream("1", () => ReadableStream.from(["whole"]), 3)), "whole");
  });

  test("text goes on from the very byte up to which a lost request's part has expired", async (t) => {
    const { channel, context, written } = await setUp();
    let tries = 0;
    const { url } = await startRelay(t, channel, (_, request) => {
      if (!request.body.includes("é")) return undefined;
      const bytes = Number(request.url.searchParams.get("offset")) + 2;
      if (tries++) return { status: 409, json: { conflict: "expired", events: 2, bytes, end: null } };
      request.body = Buffer.from("é");
      request.url.searchParams.delete("end");
      return "lose";
    });
    const source = feed("é\ufeffrest");
    await context(url).resumableStream("1", () => source.stream);
    const stream = await context().resumeExistingStream("1");
    source.controller.close();
    await written();
    assert.equal(await readAll(stream), "é\ufeffrest");
  });

  test("a chat on the ai package resumes an answer after its first reader has left", async (t) => {
    const { context, errors, written } = await setUp();
    const delta = (delta) => ({ type: "text-delta", id: "0", delta });
    const model = feed({ type: "text-start", id: "0" }, delta("Hello,\r\n"));
    let streamId;
    async function route(request) {
      if (request.method === "GET") {
        const stream = await context().resumeExistingStream(streamId);
        return new Response(stream, { status: stream ? 200 : 204, headers: UI_MESSAGE_STREAM_HEADERS });
      }
      streamId = (await json(request)).messages[0].id;
      const doStream = async () => ({ stream: model.stream });
      return streamText({ model: new MockLanguageModelV3({ doStream }), prompt: "Hi" }).toUIMessageStreamResponse({
        consumeSseStream: ({ stream }) => context().createNewResumableStream(streamId, () => stream),
      });
    }
    const api = await listen(t, async (request, response) => {
      const { status, headers, body } = await route(request);
      response.writeHead(status, Object.fromEntries(headers));
      for await (const chunk of body ?? []) response.write(chunk);
      response.end();
    });

    const [before, after, later] = [new Chat(api), new Chat(api), new Chat(api)];
    const sent = before.sendMessage({ text: "Hi" });
    await becomes(() => before.answer, "Hello,\r\n");
    await Promise.all([before.stop(), sent, until(() => context().hasExistingStream(streamId))]);
    const resumed = after.resumeStream();
    await becomes(() => after.answer, "Hello,\r\n");
    const usage = { inputTokens: {}, outputTokens: {} };
    model.give(
      delta("wörld"),
      { type: "text-end", id: "0" },
      { type: "finish", finishReason: { unified: "stop" }, usage },
    );
    model.controller.close();
    await Promise.all([resumed, written()]);
    assert.deepEqual([after.answer, after.status, errors], ["Hello,\r\nwörld", "ready", []]);
    await later.resumeStream();
    assert.deepEqual([later.messages, later.status], [[], "ready"]);
  });
});
