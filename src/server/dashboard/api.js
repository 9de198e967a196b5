// The daemon's HTTP API, and the key that this tab holds.

/**
 * @typedef {object} Status
 * @property {string} key
 * @property {"entry" | "family" | "member" | "plain"} kind
 * @property {"pending" | "fresh" | "stale" | "expired" | "needs_login"} state
 * @property {boolean} secret
 * @property {boolean} refreshing
 * @property {string | null} fetched_at
 * @property {string | null} changed_at
 * @property {string | null} expires_at
 * @property {string | null} next_refresh_at
 * @property {string | null} paused_until
 * @property {string | null} fetched_by
 * @property {{from: string, to: string} | null} refresh_window
 * @property {{kind: string, message?: string | null, at: string} | null} last_error
 * @property {{at: string, duration_ms: number, ok: boolean}[]} recent
 * @property {number} failures
 * @property {number} fetches
 * @property {number} hits
 * @property {number} misses
 * @property {number} bytes
 * @property {string[]} depends_on
 * @property {string[]} tags
 * @property {string[]} notes
 * @property {{total: number, done: number, failed: number, failures: string[]}} [items]
 * @property {string} [waiting_since]
 * @property {string} [resumes_at]
 * @property {number[]} [polls_by_half_hour]
 */

/**
 * @typedef {object} Forward
 * @property {string} name
 * @property {number} requests
 * @property {number} errors
 * @property {number} refusals
 * @property {number} hits
 * @property {number | null} latency_ms
 * @property {number} cached
 * @property {number} cached_bytes
 * @property {{message: string, at: string} | null} last_error
 */

/**
 * @typedef {object} Stats
 * @property {number} keys
 * @property {number} bytes
 * @property {number} hits
 * @property {number} misses
 * @property {number} fetches
 * @property {number} failures
 * @property {Record<Status["state"] | "failing", number>} states
 * @property {string | null} storage_error
 * @property {Forward[]} forwards
 * @property {string} version
 * @property {{link: "up" | "down", daemon: string, error: string | null} | null} fleet
 */

/** @typedef {{entries: Status[], next: string | null}} Page */

export const PAGE_SIZE = 50;
const KEY_ITEM = "freshd.key";
const POLL_TIMEOUT_MS = 15_000;

/** How far the daemon's clock is ahead of ours, in milliseconds. */
let skew = 0;

/** An answer other than 2xx. */
export class Refusal extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** @param {unknown} error @param {...number} statuses @returns {error is Refusal} */
export function isRefusal(error, ...statuses) {
  return error instanceof Refusal && statuses.includes(error.status);
}

/** The time on the daemon's clock, which is the one its deadlines are on. */
export function now() {
  return Date.now() + skew;
}

export function hasKey() {
  return sessionStorage.getItem(KEY_ITEM) !== null;
}

/** @param {string | null} key */
export function setKey(key) {
  if (key === null) sessionStorage.removeItem(KEY_ITEM);
  else sessionStorage.setItem(KEY_ITEM, key);
}

/** @param {string} path @param {"GET" | "POST"} method */
async function call(path, method = "GET") {
  const key = sessionStorage.getItem(KEY_ITEM);
  const sent = Date.now();
  const response = await fetch(path, {
    method,
    cache: "no-store",
    headers: key === null ? {} : { Authorization: `Bearer ${key}` },
    signal: method === "GET" ? AbortSignal.timeout(POLL_TIMEOUT_MS) : null,
  });
  // The Date header has whole seconds, so only a clear difference is worth correcting.
  const difference = Date.parse(response.headers.get("Date") ?? "") + 500 - Date.now();
  if (Date.now() - sent < 1000 && Math.abs(difference - skew) > 2500) skew = difference;
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail ?? `The daemon answered ${response.status}.`);
}

/** @returns {Promise<Stats>} */
export async function stats() {
  return (await call("v1/stats")).json();
}

/**
 * @param {{search: string, filter: string, after: string | undefined}} view
 * @returns {Promise<Page>}
 */
export async function page({ search, filter, after }) {
  const query = new URLSearchParams({ limit: String(PAGE_SIZE) });
  if (search) query.set("search", search);
  if (filter === "failing") query.set("failing", "true");
  else if (filter) query.set("state", filter);
  if (after !== undefined) query.set("after", after);
  return (await call(`v1/entries?${query}`)).json();
}

/** @param {string} key @returns {Promise<Status | null>} null if there is no such key */
export async function status(key) {
  try {
    return await (await call(`v1/entries/${encodeURIComponent(key)}`)).json();
  } catch (error) {
    if (isRefusal(error, 400, 404)) return null;
    throw error;
  }
}

/**
 * The reply of the batch route for one key: unlike a plain read, it never starts a fetch. It comes
 * unparsed, since `JSON.parse` would round long numbers.
 * @param {string} key
 */
export async function heldValue(key) {
  return (await call(`v1/values?${new URLSearchParams({ key })}`)).text();
}

/** @param {string} key */
export async function refresh(key) {
  await call(`v1/refresh/${encodeURIComponent(key)}`, "POST");
}
