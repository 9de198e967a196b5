// Polls the daemon, and connects the summary, the list and the details to the user's input.

import * as api from "./api.js";
import { Detail } from "./detail.js";
import { count, find, setText, size } from "./format.js";
import { showForwards } from "./forwards.js";
import { List } from "./list.js";

/** @import { Page, Stats } from "./api.js" */

const POLL_MS = 1000;
const TICK_MS = 250;
const TYPING_MS = 150;
const TOAST_MS = 5000;
/** A slow daemon is polled less often: the page rests this many times as long as a poll took. */
const REST_FACTOR = 5;
const THEME_ITEM = "freshd.theme";

const list = new List(refresh);
const detail = new Detail();
const search = /** @type {HTMLInputElement} */ (find("#search"));
const dialog = /** @type {HTMLDialogElement} */ (find("#key-dialog"));
const filters = [...find("#filters").querySelectorAll("button")];

let filter = "";
/** The `after` of each page up to the one shown. @type {string[]} */
let cursors = [];
/** @type {string | null} */
let nextCursor = null;
/** Counts polls, so that the answer to an overtaken one is dropped. */
let latestPoll = 0;
let pollTimer = 0;
let toastTimer = 0;

/** @param {number} delay */
function pollIn(delay) {
  clearTimeout(pollTimer);
  pollTimer = setTimeout(poll, delay, ++latestPoll);
}

/** @param {number} number */
async function poll(number) {
  if (document.hidden) return;
  const started = performance.now();
  try {
    const view = { search: search.value.trim(), filter, after: cursors.at(-1) };
    const [stats, page] = await Promise.all([api.stats(), api.page(view)]);
    const listed = page.entries.find(({ key }) => key === detail.key);
    const open = listed ?? (detail.key ? await api.status(detail.key) : null);
    if (number !== latestPoll) return;
    showSummary(stats);
    showForwards(stats.forwards);
    showPage(page);
    if (detail.key) detail.show(open);
    tick();
    await detail.loadValue();
  } catch (error) {
    if (number !== latestPoll) return;
    if (api.isRefusal(error, 401)) return lock();
    const gone = "The daemon does not answer. What you see may be out of date.";
    showLink("Offline", "bad", error instanceof api.Refusal ? error.message : gone);
  }
  if (number === latestPoll)
    pollIn(Math.min(10 * POLL_MS, Math.max(POLL_MS, REST_FACTOR * (performance.now() - started))));
}

function tick() {
  if (document.hidden) return;
  list.tick(api.now());
  detail.tick(api.now());
}

/** @param {string} word @param {string} tone @param {string} trouble */
function showLink(word, tone, trouble) {
  setText(find("#link"), word);
  setText(find("#banner"), trouble);
  find("#link").dataset.tone = tone;
  find("#banner").hidden = !trouble;
  document.body.dataset.link = word.toLowerCase();
}

/** @param {Stats} stats */
function showSummary(stats) {
  const { states, fleet } = stats;
  const entries = states.fresh + states.stale + states.expired + states.pending + states.needs_login;
  const reads = stats.hits + stats.misses;
  const troubles = [
    stats.storage_error && `State cannot be saved: ${stats.storage_error}`,
    fleet?.link === "down" && `Redis is out of reach: ${fleet.error ?? "no answer"}`,
  ];
  showLink("Live", "good", troubles.filter(Boolean).join("\n"));
  document.title = states.failing ? `(${count(states.failing)} failing) freshd` : "freshd";
  const texts = {
    "#version": stats.version,
    "#fleet": fleet ? `Redis ${fleet.link} · ${fleet.daemon}` : "",
    "#headline": headline(stats),
    "#subline": entries ? `${count(states.fresh)} of ${count(entries)} fresh` : "",
    "#reads": count(reads),
    "#hit-rate": reads ? `${Math.floor((1000 * stats.hits) / reads) / 10}%` : "–",
    "#fetches": count(stats.fetches),
    "#failures": count(stats.failures),
    "#held": size(stats.bytes),
  };
  for (const [selector, text] of Object.entries(texts)) setText(find(selector), text);
  find("#fleet").hidden = !fleet;
  find("#fleet").dataset.tone = fleet?.link === "up" ? "good" : "bad";
  for (const button of filters) {
    const number = /** @type {Record<string, number | undefined>} */ (states)[button.value];
    setText(find("b", button), number === undefined ? "" : count(number));
    button.hidden = "rare" in button.dataset && !number && button.value !== filter;
  }
}

/** The worst news. @param {Stats} stats */
function headline({ states, keys }) {
  /** @type {[number, string, string][]} */
  const news = [
    [states.needs_login, "needs a login", "need a login"],
    [states.failing, "is failing", "are failing"],
    [states.expired, "has expired", "have expired"],
    [states.stale, "is stale", "are stale"],
    [states.pending, "has no value yet", "have no value yet"],
  ];
  const [number, one, many] = news.find(([number]) => number > 0) ?? [0];
  if (!number) return keys || states.fresh ? "Everything is fresh" : "Nothing to keep fresh yet";
  return number === 1 ? `1 entry ${one}` : `${count(number)} entries ${many}`;
}

/** @param {Page} page */
function showPage({ entries, next }) {
  const before = cursors.length * api.PAGE_SIZE;
  const narrowed = filter || search.value.trim() || before;
  nextCursor = next;
  list.show(entries);
  list.select(detail.key);
  find("#empty").hidden = entries.length > 0;
  setText(
    find("#empty"),
    narrowed ? "No key matches." : "Add an [api.NAME] table to apis.toml, and it appears here.",
  );
  find("#pager").hidden = before === 0 && next === null;
  find("#previous").toggleAttribute("disabled", before === 0);
  find("#next").toggleAttribute("disabled", next === null);
  setText(find("#range"), entries.length ? `${count(before + 1)}–${count(before + entries.length)}` : "");
}

/** Shows nothing until a key is given. */
async function lock() {
  const reason = api.hasKey()
    ? "The daemon did not accept that key."
    : "This daemon shows nothing without a key.";
  const hadKey = api.hasKey();
  useKey(null);
  list.show([]);
  showForwards([]);
  detail.open(detail.key);
  showLink("Locked", "idle", "");
  setText(find("#headline"), "A key is needed");
  setText(find("#subline"), "");
  // Without the refused key, the daemon may still show what is public.
  if ((await askForKey(reason)) || hadKey) pollIn(0);
}

/** @param {string | null} key */
function useKey(key) {
  api.setKey(key);
  showKeyButton();
}

function showKeyButton() {
  setText(find("#key"), api.hasKey() ? "Forget key" : "Enter key");
}

/** @param {string} reason @returns {Promise<boolean>} whether a key was given */
async function askForKey(reason) {
  const input = /** @type {HTMLInputElement} */ (find("#key-input"));
  if (dialog.open) return false;
  setText(find("#key-reason"), reason);
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  const given = dialog.returnValue === "use";
  if (given) useKey(input.value.trim());
  input.value = "";
  return given;
}

/** @param {string} key */
async function refresh(key) {
  if (!api.hasKey() && !(await askForKey(`Refreshing ${key} needs a key.`))) return;
  try {
    toast(`Refreshing ${key}…`, "idle");
    await api.refresh(key);
    toast(`Refreshed ${key}`, "good");
  } catch (error) {
    toast(error instanceof api.Refusal ? error.message : "The daemon does not answer.", "bad");
    if (api.isRefusal(error, 401)) useKey(null);
  }
  pollIn(0);
}

/** @param {string} message @param {string} tone */
function toast(message, tone) {
  setText(find("#toast"), message);
  find("#toast").dataset.tone = tone;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => setText(find("#toast"), ""), TOAST_MS);
}

/** Opens the key that the address names after its `#`. */
function followAddress() {
  const closed = detail.key;
  const key =
    new URLSearchParams(`key=${location.hash.slice(1).replace(/[+&]/g, encodeURIComponent)}`).get("key") ??
    "";
  const known = list.statusOf(key);
  detail.open(key);
  list.select(key);
  if (known) detail.show(known);
  if (!key) list.focus(closed);
  // Where the details cover the list, the focus must not stay behind them.
  else if (getComputedStyle(find("#detail")).position === "fixed") find("#detail-key").focus();
  tick();
  pollIn(0);
}

function closeDetail() {
  history.pushState(null, "", location.pathname);
  followAddress();
}

/** @param {string[]} path the cursors that lead to the page @param {number} delay */
function turnTo(path, delay = 0) {
  cursors = path;
  nextCursor = null;
  pollIn(delay);
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  const { key, target } = event;
  if (dialog.open || event.ctrlKey || event.metaKey || event.altKey) return;
  if (target === search) {
    if (key !== "ArrowDown" && key !== "Enter") return;
    list.moveFocus(1, "");
  } else if (key === "/") {
    search.select();
    search.focus();
  } else if (key === "Escape" && detail.key) {
    closeDetail();
  } else if (key === "r") {
    const chosen = list.focusedKey() ?? detail.key;
    if (chosen) refresh(chosen);
  } else {
    const scrollsDetail = key.startsWith("Arrow") && find("#detail").contains(document.activeElement);
    const step = { ArrowDown: 1, j: 1, ArrowUp: -1, k: -1 }[key];
    if (!step || scrollsDetail) return;
    list.moveFocus(step, detail.key);
  }
  event.preventDefault();
}

/** @param {string | null} theme "light" or "dark"; null follows the system */
function setTheme(theme) {
  document.documentElement.style.colorScheme = theme ?? "";
  if (theme) localStorage.setItem(THEME_ITEM, theme);
  else localStorage.removeItem(THEME_ITEM);
}

/** @type {Record<string, () => unknown>} */
const clicks = {
  "#theme": () => {
    const opposite = matchMedia("(prefers-color-scheme: dark)").matches ? "light" : "dark";
    setTheme(localStorage.getItem(THEME_ITEM) === opposite ? null : opposite);
  },
  "#key": async () => {
    if (api.hasKey()) useKey(null);
    else await askForKey("With a key you can refresh entries and see why a secret one fails.");
    pollIn(0);
  },
  "#key-cancel": () => dialog.close(),
  "#previous": () => turnTo(cursors.slice(0, -1)),
  "#next": () => nextCursor !== null && turnTo([...cursors, nextCursor]),
  "#detail-close": closeDetail,
  "#detail-refresh": () => refresh(detail.key),
};
for (const [selector, action] of Object.entries(clicks)) find(selector).addEventListener("click", action);
for (const button of filters) {
  button.addEventListener("click", () => {
    filter = button.value;
    for (const other of filters) other.ariaPressed = String(other === button);
    turnTo([]);
  });
}
search.addEventListener("input", () => turnTo([], TYPING_MS));
document.addEventListener("keydown", onKey);
document.addEventListener("visibilitychange", () => pollIn(0));
addEventListener("hashchange", followAddress);

setTheme(localStorage.getItem(THEME_ITEM));
showKeyButton();
followAddress();
setInterval(tick, TICK_MS);
