// The table of forwards, which is hidden while there are none.

import { count, element, find, latency, size } from "./format.js";

/** @import { Forward } from "./api.js" */

let shown = "";

/** @param {Forward[]} forwards */
export function showForwards(forwards) {
  // Rows that stay keep a selection in them.
  const next = JSON.stringify(forwards);
  if (next === shown) return;
  shown = next;
  find("#forwards").hidden = forwards.length === 0;
  find("#forwards tbody").replaceChildren(...forwards.map(row));
}

/** @param {Forward} forward */
function row(forward) {
  const figures = [
    ...[forward.requests, forward.errors, forward.refusals, forward.hits].map(count),
    forward.latency_ms === null ? "–" : latency(forward.latency_ms),
    forward.cached ? `${count(forward.cached)} · ${size(forward.cached_bytes)}` : "–",
  ];
  const error = forward.last_error;
  const note = error ? [element("p", "faint", `${new Date(error.at).toLocaleTimeString()}: ${error.message}`)] : [];
  const name = element("th", "", forward.name, ...note);
  return element("tr", "", name, ...figures.map((figure) => element("td", "", figure)));
}
