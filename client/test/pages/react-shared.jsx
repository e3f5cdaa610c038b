// A page whose three components each follow a topic of the project that its test gives to `render`.
import { StrictMode, useEffect } from "react";
import { createRoot } from "react-dom/client";
import { useSubscription } from "tidegate/react";
import { oneConnection } from "tidegate/shared";
import { channel, recorders, seen } from "./record.js";

export function Panel({ name, project }) {
  const { status } = useSubscription(channel, {
    ...recorders,
    shared: oneConnection(),
    topics: [`${name}.${project}`],
  });
  useEffect(() => void seen.log.push(`${project} ${status}`), [project, status]);
  return status;
}

const root = createRoot(document.getElementById("app"));
window.render = (project) =>
  root.render(
    <StrictMode>
      {["a", "b", "c"].map((name) => (
        <Panel key={name} name={name} project={project} />
      ))}
    </StrictMode>,
  );
