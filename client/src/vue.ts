// `tidegate/vue`: a subscription that lives as long as its component or effect scope.
import {
  computed,
  getCurrentInstance,
  getCurrentScope,
  onMounted,
  onScopeDispose,
  shallowRef,
  toValue,
  watch,
} from "vue";
import type { ComputedRef, MaybeRefOrGetter } from "vue";
import { createBinding, NO_LISTS, stateFor, wishOf } from "./binding.js";
import type { Address, Controls, Open, Seen } from "./binding.js";
import { subscribe, type Options, type State } from "./index.js";
import { subscribeWithPresence, type PresenceState } from "./presence.js";

type Bound<S> = { state: ComputedRef<S> } & Controls;

/** In a component it subscribes after mounting, and so never on the server. Elsewhere it subscribes at once. */
export function useSubscription<T = unknown>(
  url: MaybeRefOrGetter<Address>,
  options: MaybeRefOrGetter<Options<T>> = {},
): Bound<State> {
  return useOpened(subscribe, url, options);
}

/** `useSubscription`, with the members of each topic that it names without wildcards. */
export function usePresence<T = unknown, Info = unknown>(
  url: MaybeRefOrGetter<Address>,
  options: MaybeRefOrGetter<Options<T>> = {},
): Bound<PresenceState<Info>> {
  const { state, ...controls } = useOpened(subscribeWithPresence, url, options);
  return { state: computed(() => ({ presence: NO_LISTS, ...state.value })), ...controls };
}

function useOpened<T>(
  open: Open<T>,
  url: MaybeRefOrGetter<Address>,
  options: MaybeRefOrGetter<Options<T>>,
): Bound<State> {
  const seen = shallowRef<Seen>();
  const mounted = shallowRef(!getCurrentInstance());
  const binding = createBinding(open, (next) => (seen.value = next));
  const latest = computed(() => toValue(options));
  const wish = computed(() => wishOf(toValue(url), latest.value));
  // Vue's watchers run later than its values change, and callbacks must be the latest at once.
  const live = new Proxy<Options<T>>({}, { get: (_, name: keyof Options<T>) => latest.value[name] });

  if (!mounted.value) onMounted(() => (mounted.value = true));
  watch([mounted, wish], () => mounted.value && binding.follow(toValue(url), live), { immediate: true });
  if (getCurrentScope()) onScopeDispose(binding.stop);
  return { state: computed(() => stateFor(wish.value, seen.value)), ...binding.controls };
}
