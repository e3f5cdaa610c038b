// Calls the app's function `token`, and remembers its answer for publishing.
import type { Options } from "./options.js";

type Token = Promise<string | undefined>;

export interface Tokens {
  ask(refresh: boolean): Token;
  /** The last token, unless that is the `refused` one. Callers that need a new one at the same time share a call. */
  inHand(refused?: Token): Token;
}

// A binding's options change, so `token` is read each time.
export function createTokens(options: Pick<Options, "token">): Tokens {
  let last: Token | undefined;

  function ask(refresh: boolean): Token {
    const { token } = options;
    const answer = (async () => (typeof token === "function" ? token({ refresh }) : token))();
    last ??= answer;
    answer.then(
      () => (last = answer),
      () => last === answer && (last = undefined),
    );
    return answer;
  }

  return {
    ask,
    inHand(refused) {
      if (last === refused || typeof options.token !== "function") last = undefined;
      return last ?? ask(!!refused);
    },
  };
}
