const list = /** @type {HTMLUListElement} */ (document.querySelector("ul"));
const connectSoon = () => setTimeout(() => connect().catch(connectSoon), 1000 + Math.random() * 2000);

async function connect() {
  const answer = await fetch(`/subscription${location.search}`);
  if (!answer.ok) throw new Error(`The backend answered ${answer.status}`);
  const { url, jwt } = await answer.json();

  // Every notification that the channel has kept comes first, and then each new one.
  const source = new EventSource(`${url}?from=earliest&token=${jwt}`);
  source.addEventListener("open", () => list.replaceChildren(), { once: true });
  source.onmessage = (event) => {
    list.appendChild(document.createElement("li")).textContent = JSON.parse(event.data).text;
  };

  function startOver() {
    source.close();
    connectSoon();
  }
  // Events may have been lost.
  source.addEventListener("gap", startOver);
  // The browser has stopped retrying, as it does once the JWT has expired.
  source.onerror = () => source.readyState === EventSource.CLOSED && startOver();
  // The user was revoked, or the channel was deleted.
  source.addEventListener("close", () => source.close());
}

connect().catch(connectSoon);
