// An operator's buttons. Other roles do not see them.

import { call } from "./api.js";
import { confirmChange } from "./dialog.js";
import { h } from "./dom.js";
import { quoted } from "./parts.js";
import { href } from "./route.js";

/**
 * The token is that of the lease shown, so a slow confirmation cannot end the next holder's.
 * @param {Context} context
 * @param {Lease} lease
 */
export function revokeButton({ route: { namespace }, may, changed }, { key, token, owner }) {
  const onclick = () =>
    confirmChange({
      title: "Revoke this lease?",
      explanation: [
        h("b", {}, quoted(owner)),
        " loses ",
        h("code", {}, quoted(key)),
        ` and token ${token} stops passing checks. The key stays blocked until the holder lets go or the lease would have expired. A job's run keeps it until its work has ended.`,
      ],
      fields: h(
        "label.check",
        {},
        h("input", { type: "checkbox", name: "immediate" }),
        h(
          "span",
          {},
          "Free the key at once",
          h("small", {}, "Only if the holder is dead. If it is not, two will work at the same time."),
        ),
      ),
      verb: "Revoke",
      dangerous: true,
      act: (reason, form) =>
        call("AdminService/Revoke", { namespace, key, token, reason, immediate: form.has("immediate") }).then(changed),
    });
  return may("operate") && h("button.small", { onclick }, "Revoke…");
}

/**
 * Disables a key, or enables a disabled one.
 * @param {Context} context
 * @param {KeyLock} lock
 */
export function switchButton({ route: { namespace }, may, changed }, { key, disabled }) {
  const verb = disabled ? "Enable" : "Disable";
  const effect = disabled
    ? " can be acquired again, and a job of this name can run."
    : " is refused to new and waiting callers, and a job of this name does not run. Present holders may finish.";
  const onclick = () =>
    confirmChange({
      title: `${verb} this key?`,
      explanation: [h("code", {}, quoted(key)), effect],
      verb,
      dangerous: !disabled,
      act: (reason) => call(`AdminService/${verb}`, { namespace, key, reason }).then(changed),
    });
  return may("operate") && h("button", { onclick }, `${verb}…`);
}

/**
 * The run is the one shown, so a slow confirmation cannot stop the next. For a run that is already
 * stopping, all that is left to stop is its retry.
 * @param {Context} context
 * @param {Job} job
 */
export function stopButton({ route: { namespace }, may, changed }, { name, runs = [], retries = 0, lock }) {
  const mayRetry = (/** @type {Run} */ { stoppedBy, attempt = 1 }) =>
    !stoppedBy && !lock?.disabled && attempt <= retries;
  const run = runs.find((run) =>
    run.stopping ? mayRetry(run) : run.state === "RUN_STATE_RUNNING" || run.state === "RUN_STATE_PENDING",
  );
  const effect = run?.stopping
    ? " is already stopping. It will not be tried again."
    : run?.state === "RUN_STATE_RUNNING"
      ? " is told to stop at once, and is not tried again. It shows as stopping, and no other run starts, until its work has ended."
      : " does not start, and is not tried again.";
  const onclick = () =>
    confirmChange({
      title: "Stop this run?",
      explanation: ["The present run of ", h("code", {}, quoted(name)), effect, " The job keeps its schedule."],
      verb: "Stop",
      dangerous: true,
      act: (reason) => call("JobService/StopRun", { namespace, job: name, runId: run?.runId, reason }).then(changed),
    });
  return may("operate") && run && h("button", { key: "stop", onclick }, "Stop…");
}

/**
 * Forces the key from a run that is stopping. The token is the lease's, since work that took its key
 * again has a newer one than its run.
 * @param {Context} context
 * @param {Job} job
 */
export function freeButton({ route: { namespace }, may, changed }, { name, runs = [], lock }) {
  const lease = runs.some((run) => run.stopping) ? lock?.holders?.at(0) : undefined;
  const onclick = () =>
    confirmChange({
      title: "Free the key at once?",
      explanation: [
        "This does not end the work on ",
        h("b", {}, quoted(lease?.owner)),
        ". If that goes on, the next run of ",
        h("code", {}, quoted(name)),
        " works beside it, so end that process first if you can. The present run is not tried again.",
      ],
      verb: "Free the key",
      dangerous: true,
      act: (reason) =>
        call("AdminService/Revoke", { namespace, key: name, token: lease?.token, reason, immediate: true }).then(
          changed,
        ),
    });
  return may("operate") && lease && h("button", { key: "free", onclick }, "Free the key…");
}

/**
 * A runner would bring the job back, so there is no button while one is connected.
 * @param {Context} context
 * @param {Job} job
 */
export function deleteButton({ route: { namespace }, may, changed }, { name, runners = [] }) {
  const onclick = () =>
    confirmChange({
      title: "Delete this job?",
      explanation: [
        h("code", {}, quoted(name)),
        " is forgotten, with its schedule, its runs and their output. The key's history stays.",
      ],
      verb: "Delete",
      dangerous: true,
      async act(reason) {
        await call("JobService/DeleteJob", { namespace, job: name, reason });
        location.hash = href({ view: "jobs", namespace });
        changed();
      },
    });
  return may("operate") && !runners.length && h("button", { key: "delete", onclick }, "Delete…");
}
