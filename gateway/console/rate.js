// The plot of the tail's stored events a second, over the last minute. Transient events are counted apart.
import { find, show } from "./dom.js";

const SECONDS = 60;

/** Live events by the second in which they came. @type {Map<number, number>} */
const counts = new Map();
let total = 0;
let transient = 0;

const thisSecond = () => Math.floor(performance.now() / 1000);

function draw() {
  // The second that is still running would always read low.
  const first = thisSecond() - SECONDS;
  for (const second of counts.keys()) if (second < first) counts.delete(second);
  const series = Array.from({ length: SECONDS }, (_, index) => counts.get(first + index) ?? 0);
  const peak = Math.max(...series);
  const points = series.map((count, index) => `${index * 10},${100 - (100 * count) / (peak || 1)}`).join(" ");
  find("plot-line", SVGElement).setAttribute("points", points);
  find("plot-area", SVGElement).setAttribute("points", `0,100 ${points} 590,100`);
  show("rate", series.at(-1) ?? 0);
  show("peak", peak);
  show("total", total);
  show("transient", transient);
  find("transient-figure", HTMLElement).hidden = !transient;
}

/** @param {boolean} live A replay is no part of the rate. */
export function countEvent(live) {
  const second = thisSecond();
  total++;
  if (live) counts.set(second, (counts.get(second) ?? 0) + 1);
}

export function countTransient() {
  transient++;
}

export function resetRate() {
  counts.clear();
  total = 0;
  transient = 0;
  draw();
}

setInterval(draw, 250);
