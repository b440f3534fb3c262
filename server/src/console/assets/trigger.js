// The Run now button, and what came of pressing it.

import { ApiError, call, Code } from "./api.js";
import { sleep } from "./clock.js";
import { h } from "./dom.js";
import { notice, quoted, timeOf } from "./parts.js";
import { href } from "./route.js";
import { lengthOf, resultOf, retryOf, stateOf } from "./runs.js";

const ATTEMPTS = 3;

/** @typedef {{runId?: string, error?: ApiError}} Press Neither is set until the server answers. */

/** `crypto.randomUUID` is missing from pages served over plain HTTP. */
function uuid() {
  const digit = () => crypto.getRandomValues(new Uint8Array(1))[0] % 16;
  return "xxxxxxxx-xxxx-4xxx-yxxx-xxxxxxxxxxxx".replace(/[xy]/g, (place) =>
    (place === "x" ? digit() : 8 + (digit() % 4)).toString(16),
  );
}

/**
 * Every attempt carries the same request id, so together they start at most one run.
 * @param {string} namespace
 * @param {string} job
 * @returns {Promise<Press>}
 */
async function trigger(namespace, job) {
  const request = { namespace, job, requestId: uuid() };
  for (let attempt = 1; ; attempt++) {
    try {
      return await call("JobService/Trigger", request);
    } catch (thrown) {
      const error = ApiError.from(thrown);
      if (!isUnknown(error) || attempt === ATTEMPTS) return { error };
      await sleep(500);
    }
  }
}

/** @param {ApiError} error */
function isUnknown(error) {
  return error.code === Code.UNAVAILABLE && error.reason !== "RECOVERING";
}

/**
 * Remembers the latest press of each job's button.
 * @param {Context} context
 */
export function triggers({ route, may, changed }) {
  /** @type {Map<string, Press>} */
  const presses = new Map();
  const runOf = (/** @type {Job} */ { name, runs }) => runs?.find(({ runId }) => runId === presses.get(name)?.runId);
  return {
    /**
     * It can be pressed whatever the page shows: only the server knows whether a run can start.
     * @param {Job} job
     */
    button({ name }) {
      const press = presses.get(name);
      const busy = Boolean(press && !press.runId && !press.error);
      const onclick = async (/** @type {MouseEvent} */ event) => {
        // The second half of a double click would hide the run behind its own refusal.
        if (busy || event.detail > 1) return;
        // The run that the address names makes way, and its link must work again.
        if (route.run) history.replaceState(null, "", href({ ...route, run: "", attempt: "" }));
        presses.set(name, {});
        changed();
        presses.set(name, await trigger(route.namespace, name));
        changed();
      };
      return may("trigger") && h("button.primary.run-now", { onclick, "aria-busy": String(busy) }, "Run now");
    },
    runOf,
    /** @param {Job} job */
    outcome(job) {
      const [press, run] = [presses.get(job.name), runOf(job)];
      const content = press?.error
        ? refusal(press.error)
        : run
          ? progress(run)
          : press && notice("quiet", "Run requested.");
      return h("div.outcome", { role: "status" }, content);
    },
  };
}

/** @param {Run} run */
function progress(run) {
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

/** @param {ApiError} error */
function refusal(error) {
  if (isUnknown(error)) return notice("bad", h("b", {}, "The run may or may not have started: "), error.message, ".");
  const { owner, acquire_time: start } = error.metadata;
  /** @type {Record<string, Content>} */
  const reasons = {
    HELD: owner && start ? ["already running on ", quoted(owner), " since ", timeOf(start), "."] : undefined,
    NO_RUNNER: "no runner of this job is connected.",
  };
  return notice("warn", h("b", {}, "Not started: "), reasons[error.reason] ?? quoted(error.message));
}
