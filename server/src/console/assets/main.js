// Ties the address, the server and the page together.

import { ApiError, call, Code, forgetKey, JWT_REFUSED, listNamespaces, savedKey, whoami } from "./api.js";
import * as clock from "./clock.js";
import { find, h, render } from "./dom.js";
import { historyView } from "./history.js";
import { jobsView } from "./jobs.js";
import { keyView } from "./key.js";
import { follow, repeat } from "./live.js";
import { locksView } from "./locks.js";
import { marksView } from "./marks.js";
import { currentRoute, replaceRoute } from "./route.js";
import { offlineNotice, recoveryNotice, refusedView, topBar } from "./shell.js";
import { signedOutView, signInForm } from "./sign-in.js";
import { applyTheme } from "./theme.js";

const VIEWS = new Map([
  ["jobs", jobsView],
  ["history", historyView],
  ["key", keyView],
  ["marks", marksView],
]);
/** The codes of errors that say nothing about the request: DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED and the like. */
const PASSING = [1, 2, 4, 8, 13, Code.UNAVAILABLE];
const REDRAW_EVERY = 500;
const SURROUNDINGS_EVERY = 5000;

const loading = () => h("p.loading", {}, "Loading…");

/** The present address and its view. */
let visit = newVisit();
/** @type {() => Content} What is on show: the last view stays until the next has loaded. */
let content = loading;
/** @type {Identity | undefined} */
let identity;
/** @type {string[]} */
let namespaces = [];
/** @type {Recovery | undefined} */
let recovery;
/** @type {ApiError | undefined} */
let outage;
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
  const view = (VIEWS.get(route.view) ?? locksView)(context);
  return { route, view, loadedAt: /** @type {number | undefined} */ (undefined), surroundingsAt: -Infinity };
}

function navigate() {
  visit = newVisit();
  document.title = `${visit.view.title} · ${visit.route.namespace} · Leasehold`;
  drawTopBar();
  start();
}

/** A hidden tab keeps no Watch open, since a browser allows only six connections to one server. */
function start() {
  running.abort();
  running = new AbortController();
  const { signal } = running;
  if (document.hidden) return;
  refreshSoon = repeat(() => refresh(signal), signal);
  void follow(visit.route.namespace, visit.view.target, refreshSoon, signal);
}

/** @param {AbortSignal} signal */
async function refresh(signal) {
  try {
    if (performance.now() - visit.surroundingsAt > SURROUNDINGS_EVERY) await loadSurroundings(signal);
    signal.throwIfAborted();
    await visit.view.load(signal);
    signal.throwIfAborted();
    clock.resume();
    [content, outage, visit.loadedAt] = [visit.view.draw, undefined, clock.now()];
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
  identity = await whoami(route.namespace, { signal });
  // The view can do without these two, and reports for itself what is wrong with the server.
  [namespaces, { recovery }] = await Promise.all([
    listNamespaces(signal).catch(() => namespaces),
    call("AdminService/GetRecovery", {}, signal).catch(() => ({ recovery })),
  ]);
  signal.throwIfAborted();
  visit.surroundingsAt = performance.now();
  const elsewhere = namespaces.find((name) => name !== route.namespace);
  if (!location.hash && !identity.actions.length && elsewhere) replaceRoute({ ...route, namespace: elsewhere });
}

/** @param {ApiError} error */
function fail(error) {
  outage = PASSING.includes(error.code) ? error : undefined;
  if (error.code === Code.UNAUTHENTICATED) askToSignIn(error);
  else if (!outage) content = () => refusedView(error, visit.route);
  else if (visit.loadedAt) clock.stop(visit.loadedAt);
  else content = loading;
}

/** @param {ApiError} error */
function askToSignIn(error) {
  const problem = savedKey() ? "The server no longer accepts your key." : "";
  // Credentials that this page did not send came from a proxy or the browser, which a reload asks again.
  const isFromElsewhere = !savedKey() && (identity || error.reason === JWT_REFUSED);
  running.abort();
  forgetKey();
  document.querySelector("dialog")?.close();
  [identity, namespaces, recovery] = [undefined, [], undefined];
  content = isFromElsewhere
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
  render(find("#notices"), outage ? offlineNotice(outage, visit.loadedAt) : recoveryNotice(recovery));
  find("main").classList.toggle("stale", Boolean(outage));
  render(find("main"), content());
}

addEventListener("routereplaced", navigate);
addEventListener("hashchange", () => {
  document.querySelector("dialog")?.close();
  find("main").focus();
  scrollTo(0, 0);
  navigate();
});
document.addEventListener("visibilitychange", start);
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement) return;
  const filter = document.getElementById("filter");
  filter?.focus();
  if (filter) event.preventDefault();
});
setInterval(() => document.hidden || draw(), REDRAW_EVERY);
applyTheme();
navigate();
