// How a job's runs look.

import { h } from "./dom.js";
import { since, took, until } from "./format.js";
import { badge, caller, quoted, table, timeOf, tokenOf, worded } from "./parts.js";

/** @type {Record<string, [Tone, string] | undefined>} */
const STATES = {
  RUN_STATE_PENDING: ["active", "Starting"],
  RUN_STATE_RUNNING: ["active", "Running"],
  RUN_STATE_SUCCEEDED: ["good", "Succeeded"],
  RUN_STATE_FAILED: ["bad", "Failed"],
  RUN_STATE_LOST: ["bad", "Lost"],
  RUN_STATE_SKIPPED: ["quiet", "Skipped"],
  RUN_STATE_LAPSED: ["warn", "Lapsed"],
};

/** @param {Run} run */
export function isActive({ state }) {
  return state === "RUN_STATE_PENDING" || state === "RUN_STATE_RUNNING";
}

/** @param {Run} run */
export function hasStarted({ startTime, earlierAttempts }) {
  return Boolean(startTime || earlierAttempts?.length);
}

/**
 * @param {Attempt & Partial<Run>} run
 * @returns {[Tone, string]}
 */
export function stateOf(run) {
  if (run.stopping) return ["warn", "Stopping"];
  if (run.timedOut) return ["bad", "Timed out"];
  if (run.stoppedBy) return ["warn", "Stopped"];
  if (run.retryTime) return ["warn", "Retrying"];
  return STATES[run.state] ?? ["quiet", run.state];
}

/** @param {Attempt} run */
export function lengthOf({ startTime, endTime }) {
  return startTime && (endTime ? took(Date.parse(endTime) - Date.parse(startTime)) : since(startTime));
}

/** @param {Attempt} run */
export function resultOf({ state, exitCode, message }) {
  if (!message && exitCode === undefined) return undefined;
  const show = state === "RUN_STATE_SKIPPED" ? worded : quoted;
  return [message && [show(message), " "], exitCode !== undefined && h("span.muted", {}, `exit code ${exitCode}`)];
}

/** @param {Run} run */
export function retryOf({ attempt, retryTime }) {
  const wait = retryTime && until(retryTime);
  return wait && `Attempt ${attempt} starts ${wait === "0s" ? "when a runner takes it" : `in ${wait}`}`;
}

/** @param {Progress} progress */
function percentOf({ fraction }) {
  return fraction === undefined ? undefined : `${Math.floor(fraction * 100 + 1e-9)}%`;
}

/**
 * The bar of a run that is under way. Without a fraction it has no length.
 * @param {Run} run
 */
export function progressBar({ progress, state }) {
  if (!progress || state !== "RUN_STATE_RUNNING") return undefined;
  return h(
    "div.progress",
    {},
    h("p", {}, quoted(progress.message), h("b", {}, percentOf(progress))),
    progress.fraction !== undefined &&
      h("span.bar", {
        role: "progressbar",
        "aria-label": "Progress",
        "aria-valuenow": Math.round(progress.fraction * 100),
        "data-tone": "active",
        "--share": progress.fraction,
      }),
  );
}

/**
 * How far a run had got when it ended without success.
 * @param {Run} run
 */
function reached(run) {
  const { progress, state } = run;
  if (!progress || isActive(run) || state === "RUN_STATE_SUCCEEDED") return undefined;
  return h("small", {}, "Last progress: ", percentOf(progress), " ", quoted(progress.message));
}

/** @param {Run} run */
function argumentsOf({ args = {} }) {
  const all = Object.entries(args).sort(([one], [other]) => (one < other ? -1 : 1));
  return (
    all.length > 0 &&
    h(
      "ul.args",
      { "aria-label": "Arguments" },
      all.map(([name, value]) => h("li", {}, h("span.muted", {}, `${name}=`), quoted(value))),
    )
  );
}

/**
 * @param {Run[]} runs
 * @param {(run: Run) => string | false} outputLink
 */
export function runTable(runs, outputLink) {
  const rows = runs.map((run) => {
    const link = run.keepsOutput && outputLink(run);
    return {
      key: run.runId,
      cells: [
        timeOf(run.triggerTime),
        badge(...stateOf(run)),
        [
          run.catchUp ? "Catch-up" : run.scheduled ? "Schedule" : caller(run.triggeredBy, run.onBehalfOf),
          argumentsOf(run),
        ],
        run.runner && quoted(run.runner),
        tokenOf(run.token),
        lengthOf(run),
        (link || (run.attempt ?? 1) > 1 || resultOf(run) || reached(run)) && [
          retryOf(run) || resultOf(run),
          link && [(retryOf(run) || resultOf(run)) && h("span.muted", {}, " · "), h("a", { href: link }, "Output")],
          reached(run),
          run.earlierAttempts?.toReversed().map(earlierAttempt),
        ],
      ],
    };
  });
  return table("runs", ["Time", "Run", "Started by", "Runner", "Token", "Took", "Result"], rows);
}

/** @param {Attempt} earlier */
function earlierAttempt(earlier) {
  const verb = earlier.state === "RUN_STATE_LOST" ? "was lost" : "failed";
  return h(
    "small",
    {},
    `Attempt ${earlier.attempt} ${verb} on `,
    quoted(earlier.runner),
    resultOf(earlier) && ": ",
    resultOf(earlier),
  );
}
