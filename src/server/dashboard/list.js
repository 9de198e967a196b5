// One page of entries, and the two pictures that the details share with it.

import { cause, duration, element, find, latency, linkTo, relative } from "./format.js";
import { setChildren, setText, stamp, verdict } from "./format.js";

/** @import { Status } from "./api.js" */

/** As many fetches as a status remembers. */
const RECENT = 16;

/** A value's life, from its fetch to its expiry or next refresh, whichever is later. */
export class LifeBar {
  node = stamp("#life");
  #track = find(".track", this.node);
  #left = find(".left", this.node);
  #right = find(".right", this.node);

  /** @param {Status} status @param {number} now */
  draw(status, now) {
    const {
      fetched_at: fetched,
      expires_at: expires,
      next_refresh_at: next,
      refresh_window: window,
    } = status;
    const start = Date.parse(fetched ?? status.last_error?.at ?? "");
    const end = Math.max(start, ...[expires, next].map((time) => (time ? Date.parse(time) : start)));
    /** @param {string} name @param {number} time */
    const mark = (name, time) => {
      const share = end > start ? Math.min(1, Math.max(0, (time - start) / (end - start))) : 0;
      this.#track.style.setProperty(name, share.toFixed(4));
    };
    mark("--age", fetched ? now : start);
    mark("--next", next ? Date.parse(next) : start);
    mark("--from", window ? Date.parse(window.from) : start);
    mark("--to", window ? Date.parse(window.to) : start);
    this.#track.classList.toggle("scheduled", next !== null && end > start);
    this.#track.classList.toggle("endless", !(end > start));
    setText(this.#left, lifeLeft(status, now));
    setText(this.#right, nextStep(status, now));
  }
}

/** @param {Status} status @param {number} now */
function lifeLeft({ kind, state, fetched_at: fetched, expires_at: expires }, now) {
  if (kind === "family") return "a value for each argument";
  if (expires) {
    const left = Date.parse(expires) - now;
    return left > 0 ? `${duration(left)} left` : `expired ${relative(expires, now)}`;
  }
  if (kind === "plain") return "no expiry";
  if (fetched) return `${duration(now - Date.parse(fetched))} old`;
  return state === "stale" ? "initial value" : "no value";
}

/** @param {Status} status @param {number} now */
function nextStep(status, now) {
  const { kind, state, refreshing, items, failures, paused_until: paused, next_refresh_at: next } = status;
  if (items && items.done < items.total) return `${items.done} of ${items.total}`;
  if (refreshing) return "refreshing…";
  if (paused && Date.parse(paused) > now) return `paused for ${duration(Date.parse(paused) - now)}`;
  if (next)
    return `${failures ? "retry" : "refresh"} ${Date.parse(next) > now ? relative(next, now) : "due"}`;
  return kind === "plain" || kind === "family" || state === "needs_login" ? "" : "on demand";
}

/** One bar for each recent fetch, as tall as it was slow. @param {HTMLElement} chart @param {Status} status */
export function drawFetches(chart, { recent }) {
  const slowest = Math.max(1, ...recent.map((fetch) => fetch.duration_ms));
  const bars = recent.map(({ at, duration_ms: took, ok }) => {
    const bar = element("i", ok ? "ok" : "failed");
    bar.title = `${new Date(at).toLocaleTimeString()} · ${latency(took)}${ok ? "" : " · failed"}`;
    bar.style.setProperty("--share", (took / slowest).toFixed(3));
    return bar;
  });
  const unused = Array.from({ length: RECENT - bars.length }, () => element("i", ""));
  setChildren(chart, [...unused, ...bars]);
  chart.ariaLabel = `${recent.length} recent fetches, ${recent.filter(({ ok }) => !ok).length} failed`;
}

/** @param {Status} status */
export function canRefresh({ kind }) {
  return kind === "entry" || kind === "member";
}

class Row {
  node = stamp("#row");
  life = new LifeBar();

  /** @param {Status} status @param {(key: string) => void} onRefresh */
  constructor(status, onRefresh) {
    const { key } = status;
    this.status = status;
    this.node.dataset.key = key;
    Object.assign(find(".name", this.node), { textContent: key, title: key, href: linkTo(key) });
    find(".identity", this.node).after(this.life.node);
    const button = find(".refresh", this.node);
    button.ariaLabel = button.title = `Refresh ${key}`;
    button.addEventListener("click", () => onRefresh(key));
  }

  /** @param {Status} status */
  update(status) {
    this.status = status;
    const { word, tone } = verdict(status);
    const last = status.recent.at(-1);
    const labels = [status.secret && "secret", status.kind === "plain" && "plain", ...status.tags];
    this.node.dataset.tone = tone;
    this.node.classList.toggle("refreshing", status.refreshing);
    setChildren(find(".labels", this.node), [
      element("span", "state", word),
      ...labels.flatMap((label) => (label ? [element("span", "", label)] : [])),
    ]);
    drawFetches(find(".fetches", this.node), status);
    setText(find(".latency", this.node), last ? latency(last.duration_ms) : "");
    setText(find(".cause", this.node), cause(status));
    this.node.classList.toggle("fetchless", !canRefresh(status));
  }
}

export class List {
  #node = find("#rows");
  /** @type {Map<string, Row>} */
  #rows = new Map();
  #onRefresh;

  /** @param {(key: string) => void} onRefresh */
  constructor(onRefresh) {
    this.#onRefresh = onRefresh;
  }

  /** Rows that stay are updated in place, so that focus and hover hold. @param {Status[]} statuses */
  show(statuses) {
    const previous = this.#rows;
    this.#rows = new Map();
    for (const status of statuses) {
      const row = previous.get(status.key) ?? new Row(status, this.#onRefresh);
      row.update(status);
      previous.delete(status.key);
      this.#rows.set(status.key, row);
    }
    for (const { node } of previous.values()) node.remove();
    [...this.#rows.values()].forEach(({ node }, index) => {
      const there = this.#node.children.item(index);
      if (there !== node) this.#node.insertBefore(node, there);
    });
  }

  /** @param {number} now */
  tick(now) {
    for (const { life, status } of this.#rows.values()) life.draw(status, now);
  }

  /** @param {string} key */
  statusOf(key) {
    return this.#rows.get(key)?.status;
  }

  /** @param {string} selected */
  select(selected) {
    for (const [key, { node }] of this.#rows) node.ariaCurrent = key === selected ? "true" : null;
  }

  focusedKey() {
    return [...this.#rows].find(([, { node }]) => node.contains(document.activeElement))?.[0];
  }

  /** @param {string} key */
  focus(key) {
    const row = this.#rows.get(key);
    if (row) find(".name", row.node).focus();
  }

  /** @param {number} step @param {string} selected where to start from when no row has the focus */
  moveFocus(step, selected) {
    const keys = [...this.#rows.keys()];
    this.focus(keys[Math.max(0, keys.indexOf(this.focusedKey() ?? selected) + step)]);
  }
}
