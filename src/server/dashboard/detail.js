// Everything about the one key that is open.

import * as api from "./api.js";
import { cause, changes, count, element, find, jsonLines, latency, linkTo, relative } from "./format.js";
import { setChildren, setText, size, verdict } from "./format.js";
import { LifeBar, canRefresh, drawFetches } from "./list.js";

/** @import { Status } from "./api.js" */
/** @import { Change, Line } from "./format.js" */

const MAX_BYTES = 1024 * 1024;
const MAX_LINES = 500;
const MAX_TOKEN = 4000;
const MAX_CHANGES = 6;

export class Detail {
  /** The open key, or nothing. */
  key = "";
  /** @type {Status | null} */
  #status = null;
  /** The value on screen, and the `changed_at` it was read for. @type {{version: string | null, lines: Line[]} | null} */
  #shown = null;
  #node = find("#detail");
  #life = new LifeBar();

  constructor() {
    find("#detail-life").append(this.#life.node);
  }

  /** @param {string} key */
  open(key) {
    this.key = key;
    this.#status = null;
    this.#node.hidden = !key;
    this.#node.classList.add("blank");
    this.#explain("Loading…");
    setText(find("#detail-key"), key);
    setChildren(find("#detail-problems"), []);
  }

  /** @param {Status | null} status null if the key does not exist */
  show(status) {
    this.#status = status;
    this.#node.classList.toggle("blank", !status);
    if (!status) {
      setChildren(find("#detail-problems"), [element("p", "notice", "There is no such key.")]);
      return;
    }
    const { word, tone } = verdict(status);
    this.#node.dataset.tone = tone;
    setText(find("#detail-state"), word);
    find("#detail-refresh").hidden = !canRefresh(status);
    setChildren(find("#detail-problems"), problems(status));

    const times = status.recent.map((fetch) => fetch.duration_ms).sort((a, b) => a - b);
    const [median, slowest] = [times[times.length >> 1], Math.max(...times)];
    find("#fetch-section").hidden = times.length === 0;
    setText(find("#latency"), times.length ? `median ${latency(median)} · slowest ${latency(slowest)}` : "");
    drawFetches(find("#detail-fetches"), status);
    drawHours(status.polls_by_half_hour ?? []);

    const link = (/** @type {string} */ key) => Object.assign(element("a", "", key), { href: linkTo(key) });
    find("#uses-section").hidden = status.depends_on.length === 0;
    setChildren(find("#uses"), status.depends_on.map(link));

    const withheld = whyNoValue(status);
    setText(find("#value-size"), status.secret || !status.bytes ? "" : size(status.bytes));
    if (withheld) this.#explain(withheld);
  }

  /** Reads the value only when it has changed, since each read counts as one. */
  async loadValue() {
    const status = this.#status;
    if (!status || whyNoValue(status) || this.#shown?.version === status.changed_at) return;
    const reply = await api.heldValue(status.key);
    // A reload may have made the entry secret since its status was read.
    const latest = await api.status(status.key);
    if (this.key !== status.key || !latest || whyNoValue(latest)) return;
    const lines = valueLines(reply);
    if (lines.length === 0) {
      this.#explain("The daemon did not give this value.");
    } else {
      const changed = this.#shown?.lines.length ? changes(this.#shown.lines, lines) : [];
      if (changed.length || !this.#shown?.lines.length) drawValue(lines, changed);
    }
    this.#shown = { version: status.changed_at, lines };
  }

  /** @param {number} now */
  tick(now) {
    const status = this.#status;
    if (!status) return;
    this.#life.draw(status, now);
    setText(find("#change-time"), status.changed_at ? relative(status.changed_at, now) : "");
    setChildren(find("#facts"), facts(status, now));
  }

  /** Puts words in the value's place. @param {string} words */
  #explain(words) {
    this.#shown = null;
    setChildren(find("#value"), [element("p", "notice", words)]);
    find("#change-section").hidden = true;
  }
}

/** @param {Status} status */
function whyNoValue({ key, kind, secret, state, bytes }) {
  if (secret) return "This value is secret. The dashboard never asks for it.";
  if (kind === "family") return `Each member has its own value. Reading ${key}/ARGUMENT creates one.`;
  if (state === "pending" || state === "expired" || bytes === 0) return "There is no value to serve.";
  return bytes > MAX_BYTES ? `Too large to show here. Run: freshd get ${key}` : "";
}

/** The lines of the only value in `{"values": {KEY: value}, "errors": {}}`. @param {string} reply */
function valueLines(reply) {
  const lines = jsonLines(reply).filter(({ depth, path }) => depth > 1 && path.startsWith("$.values"));
  return lines.map((line, index) => ({
    ...line,
    depth: line.depth - 2,
    name: index === 0 ? "" : line.name,
    path: `$${line.path.slice(lines[0].path.length)}`,
  }));
}

/** @param {Line[]} lines @param {Change[]} changed */
function drawValue(lines, changed) {
  const paths = new Set(changed.map(({ path }) => path));
  const rows = lines.slice(0, MAX_LINES).map(({ depth, path, name, token, comma }) => {
    // A value that is one string reads best bare, with its line breaks.
    const text = lines.length === 1 && token.startsWith('"') ? JSON.parse(token) : token;
    const kind = token.startsWith('"') ? "string" : /^[{}[\]]/.test(token) ? "" : "scalar";
    const label = name ? [element("span", "member", name), ": "] : [];
    const parts = [
      "  ".repeat(depth),
      ...label,
      element("span", kind, clip(text, MAX_TOKEN)),
      comma ? "," : "",
    ];
    return element("div", paths.has(path) ? "changed" : "", ...parts);
  });
  if (lines.length > MAX_LINES)
    rows.push(element("div", "faint", `… ${count(lines.length - MAX_LINES)} more lines`));
  const code = find("#value").querySelector("pre") ?? Object.assign(element("pre", ""), { tabIndex: 0 });
  code.replaceChildren(...rows);
  if (!code.isConnected) find("#value").replaceChildren(code);

  const items = changed.slice(0, MAX_CHANGES).map(({ path, before, after }) => {
    const item = element("li", "", element("span", "path", path));
    if (before !== undefined) item.append(element("del", "", clip(before, 60)));
    if (after !== undefined) item.append(element("ins", "", clip(after, 60)));
    return item;
  });
  if (changed.length > MAX_CHANGES)
    items.push(element("li", "faint", `and ${count(changed.length - MAX_CHANGES)} more`));
  find("#changes").replaceChildren(...items);
  find("#change-section").hidden = items.length === 0;
}

/** Draws what `adaptive` has learnt, by the viewer's clock. @param {number[]} byUtc */
function drawHours(byUtc) {
  find("#hours-section").hidden = byUtc.length === 0;
  if (byUtc.length === 0) return;
  const shift = byUtc.length + Math.round(new Date().getTimezoneOffset() / 30);
  const polls = byUtc.map((_, slot) => byUtc[(slot + shift) % byUtc.length]);
  const clock = (/** @type {number} */ slot) => `${String(slot >> 1).padStart(2, "0")}:${slot % 2 ? 3 : 0}0`;
  const most = Math.max(...polls);
  const bars = polls.map((times, slot) => {
    const bar = element("i", times > 1 ? "busy" : "");
    bar.title = `${clock(slot)} · ${times.toFixed(1)}× as often as an even schedule`;
    bar.style.setProperty("--share", (times / Math.max(2, most)).toFixed(3));
    return bar;
  });
  const summary = most > 1 ? `most at ${clock(polls.indexOf(most))}` : "even, as no habit shows yet";
  setChildren(find("#hours"), bars);
  setText(find("#busiest"), summary);
  find("#hours").ariaLabel = `Polls by hour: ${summary}`;
}

/** @param {string} text @param {number} most */
function clip(text, most) {
  return text.length > most ? `${text.slice(0, most)}…` : text;
}

/** @param {Status} status */
function problems(status) {
  const remarks = [...status.notes, ...(status.items?.failures ?? [])];
  const notes = remarks.map((note) => element("p", "notice", note));
  if (!cause(status)) return notes;
  const kind = (status.last_error?.kind ?? status.state).replaceAll("_", " ");
  const heading = status.failures > 1 ? `${kind} · ${count(status.failures)} failures in a row` : kind;
  return [element("p", "problem", element("b", "", heading), cause(status)), ...notes];
}

/** @param {Status} status @param {number} now */
function facts(status, now) {
  /** @param {string | null} time */
  const when = (time) =>
    time &&
    Object.assign(element("time", "", relative(time, now)), { title: new Date(time).toLocaleString() });
  const all = {
    Fetched: when(status.fetched_at),
    Changed: when(status.changed_at),
    Expires: when(status.expires_at) ?? (status.changed_at && "never"),
    Fetches: canRefresh(status) && count(status.fetches),
    Hits: count(status.hits),
    Misses: count(status.misses),
    "Pause ends": when(status.paused_until),
    "Waiting since": when(status.waiting_since ?? null),
    Resumes: when(status.resumes_at ?? null),
    "Fetched by": status.fetched_by,
    Tags: status.tags.join(", "),
  };
  return Object.entries(all).flatMap(([name, fact]) =>
    fact ? [element("div", "", element("dt", "", name), element("dd", "", fact))] : [],
  );
}
