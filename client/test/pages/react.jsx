// A page that renders the hook under StrictMode, with whatever props its test gives to `render`.
import { StrictMode, useEffect } from "react";
import { createRoot } from "react-dom/client";
import { useSubscription } from "tidegate/react";
import { optionsFrom } from "./props.js";
import { channel, recorders, recordState } from "./record.js";

export function Probe({ label, off, query = "", ...props }) {
  const { status, cause, reconnect, close, publish } = useSubscription(off ? null : channel + query, {
    ...recorders,
    ...optionsFrom(props),
    onEvent: (event) => recorders.onEvent({ ...event, data: `${label}${event.data}` }),
  });
  useEffect(() => void recordState({ status, cause, label }), [status, cause, label]);
  return (
    <>
      <button onClick={reconnect}>reconnect</button>
      <button onClick={close}>close</button>
      <button onClick={() => publish("notes", 1)}>publish</button>
    </>
  );
}

const root = createRoot(document.getElementById("app"));
window.render = (props) => root.render(<StrictMode>{props && <Probe {...props} />}</StrictMode>);
