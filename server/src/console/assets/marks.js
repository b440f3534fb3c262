// The view of the `once` marks that are done.

import { call } from "./api.js";
import { h } from "./dom.js";
import { empty, heading, keyLink, pager, quoted, table, timeOf } from "./parts.js";
import { field, search } from "./search.js";

/**
 * @param {Context} context
 * @returns {View}
 */
export function marksView({ route }) {
  const { namespace, prefix, page } = route;
  const found = search(100, page, async (pageToken, pageSize, signal) => {
    const reply = await call("LockService/ListMarks", { namespace, prefix, pageSize, pageToken }, signal);
    return { ...reply, items: reply.marks };
  });
  return {
    title: "Marks",
    target: prefix ? { prefix } : {},
    load: found.load,
    draw() {
      const rows = found.items.map(({ key, once, expireTime }) => ({
        key: `${key}\n${once}`,
        cells: [keyLink(namespace, key), quoted(once), expireTime ? timeOf(expireTime) : "It is forgotten"],
      }));
      const nothing = empty("No marks", "Work that succeeds under a once mark is listed here.");
      return [
        heading("Marks", "Work that is done, and will not run again"),
        h("div.fields", {}, field("Key prefix", "prefix")),
        found.notice(),
        !found.isRefused &&
          h("section.card", {}, rows.length ? table("marks", ["Key", "Mark", "Done until"], rows) : nothing),
        pager(route, found.nextPage),
      ];
    },
  };
}
