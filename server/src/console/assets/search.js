// The fields of a search, which live in the address, and the reading of its pages.

import { ApiError, Code } from "./api.js";
import { h } from "./dom.js";
import { notice, worded } from "./parts.js";
import { currentRoute, replaceRoute } from "./route.js";

/**
 * Its value is the address's, and not that of the results on show, which may be an earlier search's.
 * @param {string} label
 * @param {keyof Route} name
 * @param {string} [tag]
 * @param {{value?: string, type?: string, step?: number}} [props]
 * @param {Content} [options]
 */
export function field(label, name, tag = "input", props = {}, options) {
  /** @param {{target: HTMLInputElement}} event */
  const onchange = ({ target: { type, value } }) => {
    const text = type === "datetime-local" && value ? new Date(value).toJSON() : value;
    replaceRoute({ ...currentRoute(), [name]: text, page: "" });
  };
  return h(
    "label.field",
    { key: name },
    label,
    h(tag, { name, onchange, value: currentRoute()[name], ...props }, options),
  );
}

/**
 * Shows local time. The address has UTC, so that a link means the same everywhere.
 * @param {string} label
 * @param {"at" | "since" | "until"} name
 */
export function timeField(label, name) {
  const time = new Date(currentRoute()[name]);
  const local = new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toJSON() ?? "";
  return field(label, name, "input", { type: "datetime-local", step: 1, value: local.slice(0, 19) });
}

/**
 * The server's objection to what a field holds. It is shown beside the field, and any other error is thrown on.
 * @param {unknown} thrown
 */
export function objection(thrown) {
  const error = ApiError.from(thrown);
  const isAboutFields = [Code.INVALID_ARGUMENT, Code.OUT_OF_RANGE].includes(error.code);
  if (!isAboutFields || error.metadata.field === "namespace") throw error;
  return error.message;
}

/** @param {string} warning */
export function searchNotice(warning) {
  return warning && notice("warn", worded(warning[0].toUpperCase() + warning.slice(1)));
}

/**
 * Reads pages until there are `size` items, since a page may be short or empty. A search that takes
 * several pages is not repeated at each refresh.
 * @template Item
 * @param {number} size
 * @param {string} firstPage
 * @param {(pageToken: string, pageSize: number, signal: AbortSignal) => Promise<Found<Item>>} read
 */
export function search(size, firstPage, read) {
  let isCostly = false;
  const result = {
    /** @type {Item[]} */
    items: [],
    nextPage: "",
    warning: "",
    /** The server could not answer the question as asked, and `warning` says why. */
    isRefused: false,
    /** @param {AbortSignal} signal */
    async load(signal) {
      if (isCostly) return;
      /** @type {Item[]} */
      const items = [];
      /** @type {Found<Item>} */
      let page = { nextPageToken: firstPage };
      let [pages, isRefused] = [0, false];
      try {
        do {
          pages += 1;
          page = await read(page.nextPageToken ?? "", size - items.length, signal);
          items.push(...(page.items ?? []));
        } while (page.nextPageToken && items.length < size);
      } catch (thrown) {
        [page, isRefused] = [{ warning: objection(thrown) }, true];
      }
      isCostly = pages > 1;
      Object.assign(result, { items, nextPage: page.nextPageToken ?? "", warning: page.warning ?? "", isRefused });
    },
    notice: () => [
      searchNotice(result.warning),
      isCostly && notice("quiet", "This search was a long one, so it is not kept up to date. Reload to repeat it."),
    ],
  };
  return result;
}
