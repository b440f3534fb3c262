// Ties the address, the server and the page together.

import { ApiError, call, Code, JWT_REFUSED, listNamespaces, SIGN_IN_CHANGED, signInChanged, whoami } from "./api.js";
import * as clock from "./clock.js";
import { adoptLastingKey, forgetKey, savedKey } from "./credentials.js";
import { closeDialogs } from "./dialog.js";
import { find, h, render } from "./dom.js";
import { historyView } from "./history.js";
import { jobsView } from "./jobs.js";
import { keyView } from "./key.js";
import { follow, repeat } from "./live.js";
import { locksView } from "./locks.js";
import { marksView } from "./marks.js";
import { currentRoute, haveSameSubject, replaceRoute } from "./route.js";
import { offlineNotice, recoveryNotice, refusedView, topBar } from "./shell.js";
import { signedOutView, signInForm } from "./sign-in.js";
import { applyTheme } from "./theme.js";

const VIEWS = new Map([
  ["jobs", jobsView],
  ["history", historyView],
  ["key", keyView],
  ["marks", marksView],
]);
const REDRAW_EVERY = 500;
const SURROUNDINGS_EVERY = 5000;

/** The present address and its view. */
let visit = newVisit();
/**
 * What is on show, and the visit that it was drawn for. It outlasts its visit only while another
 * filter or page of the same subject loads, and then only its fields can be used.
 * @type {{draw: () => Content, route: Route, loadedAt?: number} | undefined}
 */
let shown;
/** @type {Identity | undefined} */
let identity;
/** @type {string[]} */
let namespaces = [];
/** @type {Recovery | undefined} */
let recovery;
/** @type {ApiError | undefined} */
let outage;
let surroundingsAt = -Infinity;
/** No call is made until somebody signs in. */
let isSignedOut = false;
let running = new AbortController();
let refreshSoon = () => {};

function newVisit() {
  const route = currentRoute();
  /** @type {Context} */
  const context = {
    route,
    may: (action) => identity?.actions.includes(action) ?? false,
    changed() {
      draw();
      refreshSoon();
    },
  };
  return { route, view: (VIEWS.get(route.view) ?? locksView)(context) };
}

function navigate() {
  [visit, isSignedOut] = [newVisit(), false];
  if (!shown?.loadedAt || !haveSameSubject(shown.route, visit.route)) [shown, surroundingsAt] = [undefined, -Infinity];
  document.title = `${visit.view.title} · ${visit.route.namespace} · Leasehold`;
  draw();
  drawTopBar();
  start();
}

function isBeingReplaced() {
  return shown !== undefined && shown.route !== visit.route;
}

/** A hidden tab keeps no Watch open, since a browser allows only six connections to one server. */
function start() {
  running.abort();
  running = new AbortController();
  const { signal } = running;
  if (document.hidden || isSignedOut) return;
  refreshSoon = repeat(() => refresh(signal), signal);
  void follow(visit.route.namespace, visit.view.target, refreshSoon, signal);
}

/** @param {AbortSignal} signal */
async function refresh(signal) {
  try {
    if (performance.now() - surroundingsAt > SURROUNDINGS_EVERY) await loadSurroundings(signal);
    signal.throwIfAborted();
    await visit.view.load(signal);
    signal.throwIfAborted();
    clock.resume();
    shown = { draw: visit.view.draw, route: visit.route, loadedAt: clock.now() };
    outage = undefined;
  } catch (thrown) {
    if (signal.aborted) return;
    fail(ApiError.from(thrown));
  }
  draw();
  drawTopBar();
}

/** @param {AbortSignal} signal */
async function loadSurroundings(signal) {
  const { route } = visit;
  const next = await whoami(route.namespace, { signal });
  // A proxy's cookie is shared by all tabs.
  if (identity && next.name !== identity.name && !savedKey()) {
    throw signInChanged(`The sign-in has changed from ${identity.name ?? "nobody"} to ${next.name ?? "nobody"}.`);
  }
  identity = next;
  // The view can do without these two, and reports for itself what is wrong with the server.
  [namespaces, { recovery }] = await Promise.all([
    listNamespaces(signal).catch(() => namespaces),
    call("AdminService/GetRecovery", {}, signal).catch(() => ({ recovery })),
  ]);
  signal.throwIfAborted();
  surroundingsAt = performance.now();
  // The server lists only namespaces that have been used, and a role may be for one that has not.
  namespaces = [...new Set([...namespaces, ...(next.namespaces ?? [])])];
  const elsewhere = namespaces.find((name) => name !== route.namespace);
  const isChosen = /[?&]namespace=/.test(location.hash);
  if (!isChosen && !next.actions.length && elsewhere) replaceRoute({ ...route, namespace: elsewhere });
}

/** @param {ApiError} error */
function fail(error) {
  const { route } = visit;
  outage = error.isPassing ? error : undefined;
  if (error.code === Code.UNAUTHENTICATED) shown = { draw: askToSignIn(error), route };
  else if (!outage) shown = { draw: () => refusedView(error, route), route };
  else if (shown?.loadedAt) clock.stop(shown.loadedAt);
}

/** @param {ApiError} error */
function askToSignIn(error) {
  const problem = savedKey() ? "The server no longer accepts your key." : "";
  // Credentials that this page did not send came from a proxy or the browser, which a reload asks again.
  const isFromElsewhere = !savedKey() && (identity || error.reason === JWT_REFUSED);
  running.abort();
  forgetKey();
  closeDialogs();
  [identity, namespaces, recovery, isSignedOut] = [undefined, [], undefined, true];
  return isFromElsewhere || error.reason === SIGN_IN_CHANGED
    ? () => signedOutView(error)
    : signInForm({ namespace: visit.route.namespace, problem, redraw: draw, signedIn: navigate });
}

function signOut() {
  forgetKey();
  location.reload();
}

function drawTopBar() {
  const state = { route: visit.route, namespaces, identity, offline: Boolean(outage) };
  render(find("header"), topBar({ ...state, signOut: savedKey() ? signOut : undefined }));
}

function draw() {
  render(find("#notices"), outage ? offlineNotice(outage, shown?.loadedAt) : recoveryNotice(recovery));
  find("main").classList.toggle("stale", Boolean(outage));
  find("main").ariaBusy = String(isBeingReplaced());
  render(find("main"), shown ? shown.draw() : h("p.loading", {}, "Loading…"));
}

addEventListener("routereplaced", navigate);
addEventListener("hashchange", () => {
  closeDialogs();
  find("main").focus();
  scrollTo(0, 0);
  navigate();
});
// Unlike `inert`, this leaves the focus where it is. Enter and Space make clicks too.
find("main").addEventListener(
  "click",
  (event) => {
    if (!isBeingReplaced() || /** @type {Element} */ (event.target).closest(".filter, .fields")) return;
    event.preventDefault();
    event.stopPropagation();
  },
  { capture: true },
);
document.addEventListener("visibilitychange", start);
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement) return;
  const filter = document.getElementById("filter");
  filter?.focus();
  if (filter) event.preventDefault();
});
setInterval(() => document.hidden || draw(), REDRAW_EVERY);
render(find("footer"), `Times are in ${new Intl.DateTimeFormat().resolvedOptions().timeZone} unless they name a zone.`);
applyTheme();
adoptLastingKey();
navigate();
