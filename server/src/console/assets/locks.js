// The view of a namespace's locks, a page at a time.

import { call } from "./api.js";
import { h, submitted } from "./dom.js";
import { count, since } from "./format.js";
import { lockBadges, mainLease, timeLeft } from "./leases.js";
import { empty, example, heading, keyLink, pager, quoted, table, tokenOf } from "./parts.js";
import { currentRoute, href, replaceRoute } from "./route.js";
import { objection, searchNotice } from "./search.js";

const PAGE_SIZE = 100;
const TYPING_PAUSE = 150;
const COLUMNS = ["Key", "State", "Holder", "Token", "Held for", "Time left", "Waiting"];

/**
 * @param {Context} context
 * @returns {View}
 */
export function locksView({ route }) {
  const { namespace, prefix, page } = route;
  /** @type {Replies["LockService/List"] & {refusal?: string}} */
  let reply = {};
  return {
    title: "Locks",
    target: prefix ? { prefix } : {},
    async load(signal) {
      const request = { namespace, prefix, pageSize: PAGE_SIZE, pageToken: page };
      reply = await call("LockService/List", request, signal).catch((thrown) => ({ refusal: objection(thrown) }));
    },
    draw() {
      const { locks = [], nextPageToken, refusal } = reply;
      const rows = locks.map((lock) => row(namespace, lock));
      return [
        heading("Locks", summary(locks, Boolean(page || nextPageToken)), filter(namespace)),
        refusal
          ? searchNotice(refusal)
          : h("section.card", {}, rows.length ? table("locks", COLUMNS, rows) : nothing(route)),
        pager(route, nextPageToken),
      ];
    },
  };
}

/**
 * @param {KeyLock[]} locks
 * @param {boolean} partial
 */
function summary(locks, partial) {
  const waiters = locks.reduce((sum, lock) => sum + (lock.waiterCount ?? 0), 0);
  return `${count(locks.length, "key")} and ${count(waiters, "waiter")}${partial ? " on this page" : ""}`;
}

let typing = 0;

/**
 * Typing narrows the list, and Enter opens that very key, which the list lacks if it is free.
 * @param {string} namespace
 */
function filter(namespace) {
  /** @param {{target: HTMLInputElement}} event */
  const oninput = ({ target }) => {
    const prefix = target.value;
    clearTimeout(typing);
    typing = setTimeout(
      () => target.isConnected && replaceRoute({ ...currentRoute(), prefix, page: "" }),
      TYPING_PAUSE,
    );
  };
  /** @param {SubmitEvent} event */
  const onsubmit = (event) => {
    clearTimeout(typing);
    location.hash = href({ view: "key", namespace, key: String(submitted(event).get("key")) });
  };
  const label = "Key or prefix";
  const plain = { autocomplete: "off", autocapitalize: "off", spellcheck: "false", required: true, pattern: ".*\\S.*" };
  const input = {
    id: "filter",
    name: "key",
    type: "search",
    placeholder: label,
    "aria-label": label,
    "aria-keyshortcuts": "/",
  };
  return h(
    "form.filter",
    { onsubmit },
    h("div", {}, h("input", { ...input, ...plain, value: currentRoute().prefix, oninput }), h("kbd", {}, "/")),
    h("button", { type: "submit" }, "Open key"),
  );
}

/**
 * @param {string} namespace
 * @param {KeyLock} lock
 */
function row(namespace, lock) {
  const lease = mainLease(lock);
  const others = (lock.holders?.length ?? 0) - 1;
  return {
    key: lock.key,
    cells: [
      [keyLink(namespace, lock.key), lock.disabledReason && h("small", {}, quoted(lock.disabledReason))],
      lockBadges(lock),
      lease && [quoted(lease.owner), others > 0 && h("small", {}, `and ${count(others, "other")}`)],
      tokenOf(lease?.token),
      lease && since(lease.acquireTime),
      lease && timeLeft(lease),
      line(lock),
    ],
  };
}

/** @param {KeyLock} lock */
function line({ waiters = [], waiterCount = 0 }) {
  if (!waiterCount) return undefined;
  const names = waiters.slice(0, 3).map((waiter, place) => [place > 0 && ", ", quoted(waiter.owner)]);
  return h(
    "span.line",
    {},
    h("b", {}, waiterCount.toLocaleString()),
    h("span.muted", {}, names, waiterCount > 3 && ", …"),
  );
}

/** @param {Route} route */
function nothing(route) {
  if (route.page) return empty("No more locks", "The locks on this page have been released.");
  if (route.prefix) {
    return empty("No lock matches", [
      "No key that starts with ",
      h("code", {}, quoted(route.prefix)),
      " is held, awaited or disabled. Open key shows a free key's history.",
    ]);
  }
  const command = example(route.namespace, "run", "my-first-lock -- sleep 60");
  return empty("Nothing is locked", "Keys appear here while they are held, awaited or disabled. Try one:", command);
}
