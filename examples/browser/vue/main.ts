// Lists a channel's events. Typing a topic changes the subscription.
import type { ChannelEvent } from "tidegate";
import { useSubscription } from "tidegate/vue";
import { createApp, ref } from "vue";
import { url } from "../channel.js";

createApp({
  setup() {
    const topic = ref("");
    // Rows are numbered, since a transient event has no id of its own.
    const events = ref<(ChannelEvent & { row: number })[]>([]);
    let rows = 0;
    const { state, reconnect } = useSubscription(url, () => ({
      topics: topic.value ? [topic.value] : [],
      onEvent: (event) => (events.value = [{ ...event, row: ++rows }, ...events.value].slice(0, 20)),
      onGap: () => (events.value = []),
    }));
    return { topic, events, state, reconnect };
  },
  template: `
    <p role="status" :class="state.status">
      {{ state.status }} {{ state.cause?.message }}
      <button v-if="state.cause" @click="reconnect">Reconnect</button>
    </p>
    <label>Topic <input v-model.lazy.trim="topic" placeholder="all" /></label>
    <ul>
      <li v-for="event in events" :key="event.row">{{ event.topic }}: {{ JSON.stringify(event.data) }}</li>
    </ul>`,
}).mount("#app");
