// `tidegate/react`: a subscription that lives as long as its component.
import { useEffect, useMemo, useState } from "react";
import { createBinding, NO_LISTS, stateFor, wishOf } from "./binding.js";
import type { Address, Controls, Open, Seen } from "./binding.js";
import { subscribe, type Options, type State } from "./index.js";
import { subscribeWithPresence, type PresenceState } from "./presence.js";

/**
 * Subscribes after mounting, and never on the server. Options may be written inline: the latest
 * callbacks are used, and only another channel or user starts a new subscription.
 */
export function useSubscription<T = unknown>(url: Address, options: Options<T> = {}): State & Controls {
  return useOpened(subscribe, url, options);
}

/** `useSubscription`, with the members of each topic that it names without wildcards. */
export function usePresence<T = unknown, Info = unknown>(
  url: Address,
  options: Options<T> = {},
): PresenceState<Info> & Controls {
  const state = useOpened(subscribeWithPresence, url, options);
  return useMemo(() => ({ presence: NO_LISTS, ...state }), [state]);
}

function useOpened<T>(open: Open<T>, url: Address, options: Options<T>): State & Controls {
  const [seen, setSeen] = useState<Seen>();
  const [binding] = useState(() => createBinding(open, setSeen));
  useEffect(() => binding.follow(url, options));
  useEffect(() => binding.stop, [binding]);
  const state = stateFor(wishOf(url, options), seen);
  return useMemo(() => ({ ...state, ...binding.controls }), [state, binding]);
}
