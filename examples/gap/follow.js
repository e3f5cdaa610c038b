// Keeps a page's state up to date with a plain EventSource. See docs/guides/handle-gaps.md.

/**
 * @template State
 * @param {string} url the channel, with its topics
 * @param {object} page
 * @param {() => Promise<State>} page.load fetches the whole state from your API
 * @param {(state: State) => void} page.show replaces all that the page shows
 * @param {(event: MessageEvent) => void} page.apply applies one event
 */
export function follow(url, page) {
  const source = new EventSource(url);
  /** @type {MessageEvent[] | null} */
  let waiting = [];
  let ended = false;

  function stop() {
    ended = true;
    source.close();
  }

  function startOver() {
    const fresh = new URL(source.url);
    fresh.searchParams.delete("lastEventId");
    if (!ended) setTimeout(() => follow(fresh.href, page), 1000 + Math.random() * 2000);
    stop();
  }

  async function load() {
    const state = await page.load();
    if (ended) return;
    page.show(state);
    waiting?.forEach((event) => page.apply(event));
    waiting = null;
  }

  source.addEventListener("ready", () => load().catch(startOver), { once: true });
  source.onmessage = (event) => (waiting ? waiting.push(event) : page.apply(event));
  source.addEventListener("gap", startOver);
  source.onerror = () => source.readyState === EventSource.CLOSED && startOver();
  source.addEventListener("close", stop);
}
