// `tidegate/tabs`: one connection for all tabs. The tab with the Web Lock leads, and broadcasts its frames.
//
// A tab never takes the leader's word for where it stands itself. It connects alone until the
// gateway has judged its position and it is level with the leader, and only then follows. It goes
// alone again whenever sequences can't be trusted to line up: a new leader, a gap, a missed frame.
import type { Sharing } from "./options.js";
import { sequenceOf, type Change, type Connect, type Frame, type Sink, type Source } from "./source.js";

const TICK_MS = 1000;
/** Ticks without a word, though asked, after which the leader is taken for frozen. */
const FROZEN_TICKS = 4;

interface Broadcast {
  /** Changes with the leader, and at each gap. */
  term: number;
  /** The leader's position before `frame`. */
  before?: string;
  frame?: Frame;
  state: Change;
}

/** To the leader: "are you there?", or a reconnect, forced or not. */
type Plea = "hello" | boolean;

/**
 * For the `shared` option. Tabs share a connection when their subscription and `user` are the same.
 * Two tabs may be signed in as two people, so name the one in this tab, or "" for a public channel.
 */
export function acrossTabs(user: string): Sharing {
  if (typeof user !== "string") throw new TypeError('acrossTabs needs the id of the signed-in user, or "" for none');
  return {
    user,
    // Pages that aren't a secure context have no locks.
    open: (url, sink, connect) =>
      globalThis.navigator?.locks ? share(`tidegate ${url.href} ${user}`, sink, connect) : connect(sink),
  };
}

function share(name: string, sink: Sink, connect: Connect): Source {
  const channel = new BroadcastChannel(name);
  let claim: AbortController | undefined;
  let own: Source | undefined;
  let ownState: Change = {};
  let leader: Broadcast | undefined;
  /** Non-zero while this tab leads. */
  let term = 0;
  let quietTicks = 0;
  let stopped = false;

  const post = (message: Broadcast | Plea): void => {
    if (!stopped) channel.postMessage(message);
  };
  const broadcast = (frame?: Frame): void => {
    const state = { ...ownState };
    // The lists are too large to go with every event.
    if (frame) delete state.presence;
    if (term) post({ term, before: sink.position(), frame, state });
  };
  const hangUp = (): void => {
    own?.stop();
    own = undefined;
  };

  function goAlone(): void {
    if (own || stopped) return;
    ownState = {};
    own = connect({
      ...sink,
      frame(frame) {
        if (term && frame.gap) term++;
        broadcast(frame);
        sink.frame(frame);
        followIfLevel();
      },
      state(change) {
        ownState = { ...ownState, ...change };
        broadcast();
        sink.state(change);
        followIfLevel();
      },
    });
  }

  function followIfLevel(): void {
    if (term || !own || ownState.status !== "connected" || leader?.state.status !== "connected") return;
    if (sequenceOf(sink.position()) >= sequenceOf(leader.frame?.id ?? leader.before)) {
      hangUp();
      sink.state({ ...leader.state, transport: "tab" });
    }
  }

  function hear(message: Broadcast): void {
    const { before, frame } = message;
    const sameTerm = message.term === leader?.term;
    // Each change of state has a message of its own, so a frame brings none.
    const { state } = frame && sameTerm && leader ? leader : message;
    const changed = !frame && JSON.stringify(state) !== JSON.stringify(leader?.state);
    leader = { ...message, state };
    quietTicks = 0;
    if (!sameTerm) hangUp();
    // A refusal may be about the leader's token alone, so each tab asks for itself.
    const refused = state.status === "closed" && state.cause?.status;
    if (own) {
      followIfLevel();
    } else if (!sameTerm || refused || sink.full() || sequenceOf(before) > sequenceOf(sink.position())) {
      goAlone();
    } else {
      if (frame) sink.frame(frame);
      if (changed && !stopped) sink.state({ ...state, transport: "tab" });
    }
  }

  function seekLock(steal: boolean): void {
    claim?.abort();
    const { signal } = (claim = new AbortController());
    quietTicks = 0;
    navigator.locks
      .request(name, steal ? { steal } : { signal }, async () => {
        if (signal.aborted) return;
        term = 1 + Math.random();
        leader = undefined;
        goAlone();
        broadcast();
        await new Promise((release) => (signal.onabort = release));
      })
      .catch(() => {
        if (signal.aborted) return;
        // The lock was stolen, or this page may not have locks.
        if (term) seekLock(false);
        term = 0;
        goAlone();
      });
  }

  channel.onmessage = ({ data }: MessageEvent<Broadcast | Plea>) => {
    if (typeof data === "object") {
      if (!term) hear(data);
    } else if (data === "hello") {
      // A leader whose app has stopped reading keeps quiet, so that another tab takes over.
      if (!sink.full()) broadcast();
    } else if (term) {
      own?.reconnect(data);
    }
  };
  const ticker = setInterval(() => {
    if (term) return;
    if (++quietTicks >= FROZEN_TICKS) seekLock(true);
    else if (quietTicks > 1) post("hello");
  }, TICK_MS);
  seekLock(false);
  post("hello");

  return {
    reconnect: (force) => (own ? own.reconnect(force) : post(force)),
    stop() {
      stopped = true;
      clearInterval(ticker);
      claim?.abort();
      hangUp();
      channel.close();
    },
  };
}
