// The address holds all that a view shows, so every view can be shared. It is in the fragment,
// which keeps keys out of proxies' logs.

/** @returns {Route} */
export function currentRoute() {
  const [, view = "", query = ""] = /^#\/([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  const params = new URLSearchParams(query);
  const get = (/** @type {string} */ name) => params.get(name) ?? "";
  // No key starts or ends with a space, so one there came with a paste.
  return {
    view: view || "locks",
    namespace: get("namespace") || "default",
    key: get("key").trim(),
    prefix: get("prefix").trim(),
    page: get("page"),
    run: get("run"),
    attempt: get("attempt"),
    at: get("at"),
    since: get("since"),
    until: get("until"),
    kind: get("kind"),
    actor: get("actor").trim(),
  };
}

/** @param {Partial<Route> & {view: string, namespace: string}} route */
export function href({ view, ...parts }) {
  const query = new URLSearchParams(Object.entries(parts).filter(([, value]) => value));
  return `#/${view}?${query.toString().replaceAll("%2F", "/")}`;
}

/**
 * Whether two routes differ only in their filters or their page.
 * @param {Route} one
 * @param {Route} other
 */
export function haveSameSubject(one, other) {
  return one.view === other.view && one.namespace === other.namespace && one.key === other.key;
}

/**
 * Changes the view without a new step in the browser's history, and without moving the focus.
 * @param {Parameters<typeof href>[0]} route
 */
export function replaceRoute(route) {
  history.replaceState(null, "", href(route));
  dispatchEvent(new Event("routereplaced"));
}
