// Lists a channel's events under a banner that counts down to the next attempt.
import { StrictMode, useEffect, useState, type ReactNode } from "react";
import { createRoot } from "react-dom/client";
import type { ChannelEvent, State } from "tidegate";
import { useSubscription } from "tidegate/react";
import { url } from "../channel.js";

function Countdown({ to }: { to: number }): ReactNode {
  const [now, setNow] = useState(Date.now);
  useEffect(() => {
    const timer = setInterval(() => setNow(Date.now()), 250);
    return () => clearInterval(timer);
  }, []);
  return `${Math.max(0, Math.ceil((to - now) / 1000))} s`;
}

function Banner({
  status,
  attempt,
  nextAttemptAt,
  cause,
  lastHeardAt,
  reconnect,
}: State & { reconnect(): void }): ReactNode {
  const stale = status !== "connected" && lastHeardAt !== null;
  return (
    <p role="status" className={status}>
      <span>
        {status === "connected" && "Live."}
        {status === "connecting" && "Connecting…"}
        {status === "closed" && `Closed. ${cause?.message ?? ""}`}
        {nextAttemptAt !== null && (
          <>
            Offline. Retry {attempt} in <Countdown to={nextAttemptAt} />.
          </>
        )}
        {stale && ` Showing data from ${new Date(lastHeardAt).toLocaleTimeString()}.`}
      </span>
      {(status === "backoff" || status === "closed") && <button onClick={reconnect}>Reconnect</button>}
    </p>
  );
}

function App(): ReactNode {
  // Rows are numbered, since a transient event has no id of its own.
  const [events, setEvents] = useState<(ChannelEvent & { row: number })[]>([]);
  const connection = useSubscription(url, {
    onEvent: (event) =>
      setEvents((earlier) => [{ ...event, row: (earlier[0]?.row ?? 0) + 1 }, ...earlier].slice(0, 20)),
    onGap: () => setEvents([]),
  });
  return (
    <>
      <Banner {...connection} />
      <ul>
        {events.map(({ row, topic, data }) => (
          <li key={row}>
            {topic}: {JSON.stringify(data)}
          </li>
        ))}
      </ul>
    </>
  );
}

createRoot(document.getElementById("app") as HTMLElement).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
