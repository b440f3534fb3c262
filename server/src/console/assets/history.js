// The view of all that happened in a namespace.

import { call } from "./api.js";
import { h } from "./dom.js";
import { eventTable, KINDS } from "./events.js";
import { empty, heading, pager } from "./parts.js";
import { field, search, timeField } from "./search.js";

/**
 * @param {Context} context
 * @returns {View}
 */
export function historyView({ route }) {
  const { namespace, prefix, since, until, kind, actor, page } = route;
  const isFiltered = Boolean(prefix || since || until || kind || actor);
  const filters = { prefix, startTime: since || null, endTime: until || null, kinds: kind ? [kind] : [], actor };
  const found = search(100, page, async (pageToken, pageSize, signal) => {
    const request = { namespace, pageSize, pageToken };
    const reply = await (isFiltered
      ? call("LockService/SearchHistory", { ...request, ...filters }, signal)
      : call("LockService/History", request, signal));
    return { ...reply, items: reply.events };
  });
  return {
    title: "History",
    target: prefix ? { prefix } : {},
    load: found.load,
    draw() {
      const nothing = isFiltered
        ? empty("No event matches", "Try a longer time, or fewer filters.")
        : empty("No events", "Grants, releases, expiries and what operators do are recorded here.");
      return [
        heading("History", "The events of this namespace, newest first"),
        fields(),
        found.notice(),
        !found.isRefused && h("section.card", {}, found.items.length ? eventTable(found.items, namespace) : nothing),
        pager(route, found.nextPage, ["Newest", "Older"]),
      ];
    },
  };
}

function fields() {
  const kinds = Object.entries(KINDS).map(([value, kind]) => h("option", { value }, kind?.[1]));
  return h(
    "div.fields",
    {},
    timeField("Since", "since"),
    timeField("Until", "until"),
    field("Key prefix", "prefix"),
    field("Event", "kind", "select", {}, [h("option", { value: "" }, "Any"), kinds]),
    field("Actor", "actor"),
  );
}
