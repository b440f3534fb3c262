// Small pieces that several views use.

import { h } from "./dom.js";
import { moment } from "./format.js";
import { href } from "./route.js";

/**
 * Text that a user chose. Characters that override the direction of writing are spelt out, since they
 * can make one key look like another.
 * @param {string | undefined} text
 */
export function quoted(text) {
  const escape = (/** @type {string} */ mark) => `\\u${mark.charCodeAt(0).toString(16)}`;
  return h("bdi", {}, text?.replace(/[\u202a-\u202e\u2066-\u2069]/g, escape));
}

/**
 * A message of the server's, with its times shown like all others. What it quotes is a user's, and stays as it is.
 * @param {string} message
 */
export function worded(message) {
  const parts = message.split(/("(?:[^"\\]|\\.)*"|\d{4}-\d\d-\d\dT[\d:.]+Z)/);
  return parts.map((part, index) => (index % 2 && Date.parse(part) && part[0] !== '"' ? timeOf(part) : quoted(part)));
}

/**
 * An authenticated caller, and the person for whom it says that it acted.
 * @param {string | undefined} name
 * @param {string | undefined} onBehalfOf
 */
export function caller(name, onBehalfOf) {
  return [quoted(name), onBehalfOf && [h("span.muted", {}, " on behalf of "), quoted(onBehalfOf)]];
}

/**
 * @param {Tone} tone
 * @param {string} label
 */
export function badge(tone, label) {
  return h("span.badge", { "data-tone": tone }, label);
}

/**
 * @param {Tone} tone
 * @param {Content[]} content
 */
export function notice(tone, ...content) {
  return h("p.notice", { "data-tone": tone }, content);
}

/** @param {string} time */
export function timeOf(time) {
  return h("time", { datetime: time, title: time }, moment(time));
}

/** @param {string | undefined} token */
export function tokenOf(token) {
  return Number(token) > 0 && h("span.token", {}, token);
}

/**
 * @param {string} namespace
 * @param {string} key
 */
export function keyLink(namespace, key) {
  return h("a.key", { href: href({ view: "key", namespace, key }) }, quoted(key));
}

/**
 * @param {Content} title
 * @param {Content} subtitle
 * @param {Content[]} controls
 */
export function heading(title, subtitle, ...controls) {
  return h(
    "div.heading",
    {},
    h("div", {}, h("h1", {}, title), h("p.muted", {}, subtitle)),
    h("div.controls", {}, controls),
  );
}

/**
 * @param {string} title
 * @param {Content[]} content
 */
export function card(title, ...content) {
  return h("section.card", { key: title }, h("h2", {}, title), content);
}

/**
 * A table whose cells know their column, so that on a phone each row can become a labelled list.
 * @param {string} kind A class, for the widths of the columns.
 * @param {string[]} columns
 * @param {{key: string, cells: Content[]}[]} rows
 */
export function table(kind, columns, rows) {
  const cell = (/** @type {Content} */ content, /** @type {number} */ index) =>
    h("td", { "data-label": columns[index] }, content && h("div", {}, content));
  return h(
    `table.${kind}`,
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        columns.map((name) => h(name ? "th" : "td", {}, name)),
      ),
    ),
    h(
      "tbody",
      {},
      rows.map(({ key, cells }) => h("tr", { key }, cells.map(cell))),
    ),
  );
}

/**
 * @param {string} title
 * @param {Content} explanation
 * @param {Content} [next] What to do about it.
 */
export function empty(title, explanation, next) {
  return h("div.empty", {}, h("h2", {}, title), h("p.muted", {}, explanation), next);
}

/**
 * A command to try in a namespace.
 * @param {string} namespace
 * @param {string} command
 * @param {string} rest
 */
export function example(namespace, command, rest) {
  const flag = namespace === "default" ? "" : ` --namespace=${namespace}`;
  return h("code.example", {}, `leasehold ${command}${flag} ${rest}`);
}

/**
 * @param {Route} route
 * @param {string | undefined} nextPage
 */
export function pager(route, nextPage, [first, next] = ["First page", "Next page"]) {
  if (!route.page && !nextPage) return undefined;
  return h(
    "nav.pager",
    { "aria-label": "Pages" },
    route.page && h("a.button", { key: "first", href: href({ ...route, page: "" }) }, first),
    nextPage && h("a.button", { key: "next", rel: "next", href: href({ ...route, page: nextPage }) }, next),
  );
}
