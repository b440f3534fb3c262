// The Run now button, and what came of pressing it.

import { ApiError, call } from "./api.js";
import { now, sleep } from "./clock.js";
import { openDialog } from "./dialog.js";
import { h } from "./dom.js";
import { notice, quoted, timeOf, worded } from "./parts.js";
import { currentRoute, replaceRoute } from "./route.js";
import { hasStarted, isActive, lengthOf, resultOf, retryOf, stateOf } from "./runs.js";

const ATTEMPTS = 3;
/** How long an answer is shown: at least, so that it can be read, and at most if no cause can be seen. */
const SHOWN_FOR = { least: 5000, most: 30_000 };

/**
 * @typedef {object} Press
 * @property {string} runId It is the request's id, so the run can be found even if the answer is lost.
 * @property {number} [answeredAt]
 * @property {ApiError} [error]
 * @property {boolean} [isOver] Its notice has ended, and does not come back with the same cause.
 */

/** @type {Map<string, Press[]>} By namespace and job: the latest press, then the last that started a run. */
const presses = new Map();

/** `crypto.randomUUID` is missing from pages served over plain HTTP. */
function uuid() {
  const digit = () => crypto.getRandomValues(new Uint8Array(1))[0] % 16;
  return "xxxxxxxx-xxxx-4xxx-yxxx-xxxxxxxxxxxx".replace(/[xy]/g, (place) =>
    (place === "x" ? digit() : 8 + (digit() % 4)).toString(16),
  );
}

/**
 * Gives the error, if any. Every attempt carries the same request id, so together they start at most one run.
 * @param {{namespace: string, job: string, requestId: string, args?: Record<string, string>}} request
 */
async function trigger(request) {
  for (let attempt = 1; ; attempt++) {
    try {
      return void (await call("JobService/Trigger", request));
    } catch (thrown) {
      const error = ApiError.from(thrown);
      if (!error.isInDoubt || attempt === ATTEMPTS) return error;
      await sleep(500);
    }
  }
}

/**
 * A job's Run now button, the run that it started, and the notices about them.
 * @param {Context} context
 * @param {Job} job
 */
export function runNow({ route: { namespace, run: linkedRun }, may, changed }, job) {
  const { name, parameters = [], runs = [] } = job;
  const id = `${namespace} ${name}`;
  const runOf = (/** @type {Press | undefined} */ press) => runs.find(({ runId }) => runId === press?.runId);
  const [latest, earlier] = [presses.get(id)?.at(0), presses.get(id)?.at(1)];
  const run = runOf(latest) ?? runOf(earlier);
  const isBusy = Boolean(latest && !latest.answeredAt);

  /** @param {Record<string, string>} [args] */
  async function start(args) {
    /** @type {Press} */
    const press = { runId: uuid() };
    const started = presses.get(id)?.find((one) => !one.error || runOf(one));
    presses.set(id, started ? [press, started] : [press]);
    changed();
    const error = await trigger({ namespace, job: name, requestId: press.runId, args });
    Object.assign(press, { error, answeredAt: now() });
    const route = currentRoute();
    // The run that the address names makes way.
    if (!error && route.run && route.namespace === namespace && route.key === name) {
      replaceRoute({ ...route, run: "", attempt: "" });
    }
    changed();
    return error;
  }

  /**
   * @param {FormData} form
   * @returns {Promise<Verdict>}
   */
  async function act(form) {
    const error = await start(argumentsIn(form, parameters));
    if (!error) return { tone: "good", says: h("b", {}, "The run was started."), isFinal: true, isAsAsked: true };
    // The form is not drawn again as the job changes, so its refusal says when it was true.
    const { tone, says } = refusal(error);
    return {
      tone,
      says: [says, " That was at ", timeOf(new Date(now()).toISOString()), "."],
      isFinal: error.isInDoubt,
    };
  }

  // It can be pressed whatever the page shows: only the server knows whether a run can start.
  const onclick = (/** @type {MouseEvent} */ event) => {
    // The second half of a double click would only be refused.
    if (isBusy || event.detail > 1) return;
    if (!parameters.length) return void start();
    const explanation = [h("code", {}, quoted(name)), " takes these arguments."];
    const fields = parameters.map(parameterField);
    openDialog({ title: "Run this job?", namespace, explanation, fields, action: { verb: "Run", act } });
  };

  const isRequested = latest && !latest.error && !runOf(latest);
  const isSuperseded = run && !isActive(run) && (isRequested || runs.slice(0, runs.indexOf(run)).some(hasStarted));
  return {
    run,
    button: may("trigger") && h("button.primary", { onclick, "aria-busy": String(isBusy) }, "Run now"),
    outcome: h(
      "div.outcome",
      { role: "status" },
      latest && !runOf(latest) && answer(latest, job),
      run && !linkedRun && !isSuperseded && yourRun(run),
    ),
  };
}

/** @param {Parameter} parameter */
function parameterField({ name, defaultValue }) {
  const required = defaultValue === undefined;
  const text = defaultValue ?? "";
  const props = { name: `arg-${name}`, required, autocomplete: "off", autocapitalize: "off" };
  // An input drops line breaks.
  const field = /[\r\n]/.test(text) ? h("textarea", props, text) : h("input", { ...props, defaultValue: text });
  return h("label.field", {}, h("span", {}, name, required && h("span.muted", {}, " (required)")), field);
}

/**
 * All that the form shows, defaults too, since a runner may have changed those while it was open.
 * @param {FormData} form
 * @param {Parameter[]} parameters
 */
function argumentsIn(form, parameters) {
  const given = parameters.map(({ name, defaultValue }) => {
    const value = String(form.get(`arg-${name}`));
    // A textarea rewrites carriage returns.
    return [name, value === defaultValue?.replace(/\r\n?/g, "\n") ? defaultValue : value];
  });
  return Object.fromEntries(given);
}

/**
 * The notice for a press that has no run to show. It ends with its cause.
 * @param {Press} press
 * @param {Job} job
 */
function answer(press, { lock, runs = [], runners }) {
  const { answeredAt = now(), error } = press;
  const token = error?.metadata.token;
  /** @type {Record<string, boolean | undefined>} */
  const causes = {
    HELD: token
      ? (lock?.holders ?? []).some((lease) => lease.token === token)
      : runs.some((run) => run.state === "RUN_STATE_PENDING" && Date.parse(run.triggerTime) <= answeredAt),
    NO_RUNNER: !runners?.length,
    DISABLED: Boolean(lock?.disabled),
  };
  const age = now() - answeredAt;
  press.isOver ||= age > SHOWN_FOR.least && !(causes[error?.reason ?? ""] ?? age < SHOWN_FOR.most);
  if (press.isOver) return undefined;
  if (!error) return notice("quiet", "Run requested.");
  const { tone, says } = refusal(error);
  return notice(tone, says);
}

/** @param {Run} run */
function yourRun(run) {
  const [tone, label] = stateOf(run);
  if (run.retryTime)
    return notice(
      tone,
      h("b", {}, "Your run will be tried again. "),
      h("span", { "aria-hidden": "true" }, `${retryOf(run)}.`),
    );
  if (run.stopping) return notice(tone, h("span.spinner"), h("b", {}, "Your run is stopping."));
  if (run.timedOut) return notice(tone, h("b", {}, "Your run reached its time limit"), ` and took ${lengthOf(run)}.`);
  if (run.state === "RUN_STATE_PENDING") return notice(tone, h("b", {}, "Your run is waiting for a runner."));
  if (run.state === "RUN_STATE_RUNNING") {
    // Hidden from screen readers, which would announce every second.
    const elapsed = h("span", { "aria-hidden": "true" }, ` for ${lengthOf(run)}`);
    return notice(
      tone,
      h("span.spinner"),
      h("b", {}, "Your run is under way"),
      " on ",
      quoted(run.runner),
      elapsed,
      ".",
    );
  }
  const verb = run.stoppedBy ? "ended" : run.state === "RUN_STATE_LOST" ? "lost its lease" : label.toLowerCase();
  return notice(tone, h("b", {}, `Your run ${verb}`), run.startTime && ` after ${lengthOf(run)}`, ". ", resultOf(run));
}

/**
 * @param {ApiError} error
 * @returns {Verdict}
 */
function refusal(error) {
  const message = [worded(error.message), "."];
  if (error.isInDoubt) return { tone: "bad", says: [h("b", {}, "The run may or may not have started: "), message] };
  const { owner, acquire_time: start } = error.metadata;
  const isRunning = error.reason === "HELD" && owner && start;
  const why = isRunning ? ["already running on ", quoted(owner), " since ", timeOf(start), "."] : message;
  return { tone: "warn", says: [h("b", {}, "Not started: "), why] };
}
