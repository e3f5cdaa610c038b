// `tidegate/shared`: one connection for all of a page's subscriptions, or for those of all its tabs.
//
// Only the streaming transport is replaced. Each subscription keeps its own attempts, tokens, backoff and watchdog, and
// asks a multiplexer for a stream where it would have sent a request. Across tabs, the leader has the multiplexer.
import type { Sharing } from "./options.js";
import { createExchange, linkHere, type Exchange } from "./shared/exchange.js";
import { linkTabs } from "./shared/link-tabs.js";
import { connectShared } from "./shared/subscription.js";

const sharings = new Map<string | undefined, Sharing>();
const page = /* @__PURE__ */ createExchange(linkHere);
/** A replaced `fetch` may add anything to its requests, so it carries only the subscriptions that name it. */
const byFetch = new WeakMap<object, Exchange>();

function exchangeOf(fetch: object): Exchange {
  const exchange = byFetch.get(fetch) ?? createExchange(linkHere);
  byFetch.set(fetch, exchange);
  return exchange;
}

/**
 * For the option `shared`. With `acrossTabs`, one tab holds the connection for all tabs that name the same user. Two tabs
 * may be signed in as two people, so give the id of the one in this tab, or "" for nobody.
 */
export function oneConnection(options: { acrossTabs?: string } = {}): Sharing {
  const { acrossTabs: user } = options;
  if (user !== undefined && typeof user !== "string") {
    throw new TypeError('acrossTabs needs the id of the signed-in user, or "" for none');
  }
  const known = sharings.get(user);
  if (known) return known;
  // Pages that aren't a secure context have no locks.
  const tabs = user !== undefined && !!globalThis.navigator?.locks;
  const usual = tabs ? createExchange((listener) => linkTabs(user, listener)) : page;
  const sharing: Sharing = {
    user: user ?? "",
    kind: tabs ? "tabs" : "page",
    open: (url, sink, connect, options) =>
      connectShared(options.fetch ? exchangeOf(options.fetch) : usual, url, sink, connect, options),
  };
  sharings.set(user, sharing);
  return sharing;
}
