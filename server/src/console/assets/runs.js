// A job's runs as a table.

import { h } from "./dom.js";
import { since, took, until } from "./format.js";
import { badge, quoted, table, timeOf, tokenOf } from "./parts.js";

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
export function resultOf({ exitCode, message }) {
  if (!message && exitCode === undefined) return undefined;
  return [message && [quoted(message), " "], exitCode !== undefined && h("span.muted", {}, `exit code ${exitCode}`)];
}

/** @param {Run} run */
export function retryOf({ attempt, retryTime }) {
  const wait = retryTime && until(retryTime);
  return wait && `Attempt ${attempt} starts ${wait === "0s" ? "when a runner takes it" : `in ${wait}`}`;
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
        run.catchUp ? "Catch-up" : run.scheduled ? "Schedule" : quoted(run.triggeredBy),
        run.runner && quoted(run.runner),
        tokenOf(run.token),
        lengthOf(run),
        (link || (run.attempt ?? 1) > 1 || resultOf(run)) && [
          retryOf(run) || resultOf(run),
          link && [" ", h("a", { href: link }, "Output")],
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
