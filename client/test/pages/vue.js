// A page that renders the composable, with whatever props its test gives to `render`.
import { useSubscription } from "tidegate/vue";
import { createApp, h, shallowRef, watchPostEffect } from "vue";
import { optionsFrom } from "./props.js";
import { channel, recorders, recordState } from "./record.js";

const Probe = {
  props: ["given"],
  setup(props) {
    const { state, reconnect, close, publish } = useSubscription(
      () => (props.given.off ? null : channel + (props.given.query ?? "")),
      () => {
        const { label, ...options } = props.given;
        return {
          ...recorders,
          ...optionsFrom(options),
          onEvent: (event) => recorders.onEvent({ ...event, data: `${label}${event.data}` }),
        };
      },
    );
    watchPostEffect(() => recordState({ ...state.value, label: props.given.label }));
    return () => [
      h("button", { onClick: reconnect }, "reconnect"),
      h("button", { onClick: close }, "close"),
      h("button", { onClick: () => publish("notes", 1) }, "publish"),
    ];
  },
};

const given = shallowRef();
createApp(() => given.value && h(Probe, { given: given.value })).mount("#app");
window.render = (props) => void (given.value = props);
