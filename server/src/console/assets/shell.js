// What surrounds every view: the bar on top, and notices about the server.

import { Code, NO_ANSWER } from "./api.js";
import { h } from "./dom.js";
import { moment } from "./format.js";
import { empty, notice, quoted, timeOf, worded } from "./parts.js";
import { href, replaceRoute } from "./route.js";
import { toggleTheme } from "./theme.js";

/** @import { ApiError } from "./api.js" */

const TABS = { locks: "Locks", jobs: "Jobs", history: "History", marks: "Marks" };

/**
 * @param {object} state
 * @param {Route} state.route
 * @param {string[]} state.namespaces
 * @param {Identity} [state.identity] Unset until the server has said who this is.
 * @param {boolean} state.offline
 * @param {() => void} [state.signOut] Unset if there is no key to forget.
 */
export function topBar({ route, namespaces, identity, offline, signOut }) {
  const { namespace } = route;
  const current = Object.hasOwn(TABS, route.view) ? route.view : "locks";
  const tab = (/** @type {string[]} */ [view, label]) =>
    h("a", { href: href({ view, namespace }), "aria-current": view === current && "page" }, label);
  /** @param {{target: HTMLSelectElement}} event */
  const onchange = ({ target }) => replaceRoute({ view: current, namespace: target.value });
  const options = [...new Set([namespace, ...namespaces])].sort().map((name) => h("option", { key: name }, name));
  const theme = "Switch between light and dark";
  return [
    h(
      "a.brand",
      { href: href({ view: "locks", namespace }) },
      h("img", { src: "console/icon.svg", alt: "" }),
      "Leasehold",
    ),
    identity && h("nav.tabs", { "aria-label": "Views" }, Object.entries(TABS).map(tab)),
    identity &&
      h("label.namespace", {}, h("span", {}, "Namespace"), h("select", { value: namespace, onchange }, options)),
    h(
      "div.session",
      {},
      identity && h("span.pulse", { "data-tone": offline ? "bad" : "good" }, offline ? "Offline" : "Live"),
      identity?.name ? h("span.user", { title: identity.name }, quoted(identity.name)) : undefined,
      identity && signOut && h("button.small", { onclick: signOut }, "Sign out"),
      h("button.theme", { onclick: toggleTheme, title: theme, "aria-label": theme }),
    ),
  ];
}

/**
 * @param {ApiError} error
 * @param {number | undefined} lastContact
 */
export function offlineNotice(error, lastContact) {
  const what =
    error.reason === NO_ANSWER ? "Lost contact with the server. " : `The server cannot answer: ${error.message}. `;
  return notice(
    "bad",
    h("b", {}, what),
    lastContact ? `This is how things stood at ${moment(lastContact)}. ` : "",
    "Trying again…",
  );
}

/** @param {Recovery | undefined} recovery */
export function recoveryNotice(recovery) {
  if (!recovery?.paused) return undefined;
  const { resumeTime, reason } = recovery;
  return notice(
    "warn",
    h("b", {}, "Grants are paused", resumeTime && [" until ", timeOf(resumeTime)], ". "),
    "Holders can still renew and release.",
    reason && [" Reason: ", quoted(reason)],
  );
}

/**
 * Takes the place of a view that the server refuses to fill.
 * @param {ApiError} error
 * @param {Route} route
 */
export function refusedView(error, route) {
  const titles = { [Code.PERMISSION_DENIED]: "No access to this namespace", [Code.NOT_FOUND]: "Not found" };
  const namespace = error.metadata.field === "namespace" ? "default" : route.namespace;
  const next =
    error.code === Code.PERMISSION_DENIED
      ? h("p.muted", {}, "Choose another namespace above, or sign in with another key.")
      : h("a.button", { href: href({ view: "locks", namespace }) }, "Go to the locks");
  return h("section.card", {}, empty(titles[error.code] ?? "This cannot be shown", worded(error.message), next));
}
