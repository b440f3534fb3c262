// An operator's buttons. Other roles do not see them.

import { ApiError, call } from "./api.js";
import { confirmChange } from "./change.js";
import { openDialog } from "./dialog.js";
import { h } from "./dom.js";
import { count } from "./format.js";
import { quoted } from "./parts.js";
import { isActive } from "./runs.js";

/** @param {string} key */
function named(key) {
  return h("code", {}, quoted(key));
}

/**
 * Gives why nothing changed, if so. The token is that of the lease shown, so a slow confirmation
 * cannot end the next holder's.
 * @param {{namespace: string, key: string, token?: string, reason: string, immediate: boolean}} request
 */
async function revoke(request) {
  try {
    const { unchanged, lease } = await call("AdminService/Revoke", request);
    const state = lease?.state === "LEASE_STATE_COOLING" ? "has ended and is cooling" : "was already revoked";
    return unchanged && `The lease ${state}. Only "Free the key at once" frees its key sooner.`;
  } catch (thrown) {
    if (ApiError.from(thrown).reason === "LEASE_LOST") return "The lease had already ended.";
    throw thrown;
  }
}

/**
 * @param {Context} context
 * @param {Lease} lease
 */
export function revokeButton(context, { key, token, owner }) {
  const { namespace } = context.route;
  const onclick = () =>
    confirmChange(context, {
      key,
      title: "Revoke this lease?",
      explanation: [
        h("b", {}, quoted(owner)),
        " loses ",
        named(key),
        ` and token ${token} stops passing checks. The key stays blocked until the holder lets go or the lease would have expired. A job's run keeps it until its work has ended.`,
      ],
      choices: h(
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
      kinds: ["EVENT_KIND_REVOKED"],
      done: ["The lease on ", named(key), " is revoked."],
      act: (reason, form) => revoke({ namespace, key, token, reason, immediate: form.has("immediate") }),
    });
  return context.may("operate") && h("button.small", { onclick }, "Revoke…");
}

/**
 * Disables a key, or enables a disabled one.
 * @param {Context} context
 * @param {KeyLock} lock
 */
export function switchButton(context, { key, disabled }) {
  const { namespace } = context.route;
  const [verb, state] = disabled
    ? /** @type {const} */ (["Enable", "enabled"])
    : /** @type {const} */ (["Disable", "disabled"]);
  const effect = disabled
    ? " can be acquired again, and a job of this name can run."
    : " is refused to new and waiting callers, and a job of this name does not run. Present holders may finish.";
  const onclick = () =>
    confirmChange(context, {
      key,
      title: `${verb} this key?`,
      explanation: [named(key), effect],
      verb,
      dangerous: !disabled,
      kinds: [`EVENT_KIND_${state.toUpperCase()}`],
      done: [named(key), ` is ${state}.`],
      async act(reason) {
        const { unchanged } = await call(`AdminService/${verb}`, { namespace, key, reason });
        return unchanged && [named(key), ` was already ${state}.`];
      },
    });
  return context.may("operate") && h("button", { key: "switch", onclick }, `${verb}…`);
}

/**
 * The run is the one shown, so a slow confirmation cannot stop the next. For a run that is already
 * stopping, all that is left to stop is its retry. With no run, the button keeps its place and its focus.
 * @param {Context} context
 * @param {Job} job
 */
export function stopButton(context, { name, runs = [], retries = 0, lock }) {
  const { namespace } = context.route;
  const mayRetry = (/** @type {Run} */ { stoppedBy, attempt = 1 }) =>
    !stoppedBy && !lock?.disabled && attempt <= retries;
  const run = runs.find((run) => (run.stopping ? mayRetry(run) : isActive(run)));
  const effect = run?.stopping
    ? " is already stopping. It will not be tried again."
    : run?.state === "RUN_STATE_RUNNING"
      ? " is told to stop at once, and is not tried again. It shows as stopping, and no other run starts, until its work has ended."
      : " does not start, and is not tried again.";
  const onclick = () =>
    confirmChange(context, {
      key: name,
      title: "Stop this run?",
      explanation: ["The present run of ", named(name), effect, " The job keeps its schedule."],
      verb: "Stop",
      dangerous: true,
      kinds: ["EVENT_KIND_REVOKED", "EVENT_KIND_SKIPPED"],
      done: ["The run of ", named(name), " was told to stop."],
      async act(reason) {
        const reply = await call("JobService/StopRun", { namespace, job: name, runId: run?.runId, reason });
        const by = reply.run?.stoppedBy;
        if (!by) return "The run had already ended.";
        return reply.unchanged && ["The run had already been stopped by ", quoted(by), "."];
      },
    });
  const state = run ? { onclick } : { "aria-disabled": "true", title: "There is no run to stop" };
  return context.may("operate") && h("button", { key: "stop", ...state }, "Stop…");
}

/**
 * Forces the key from a run that is stopping. The token is the lease's, since work that took its key
 * again has a newer one than its run.
 * @param {Context} context
 * @param {Job} job
 */
export function freeButton(context, { name, lock }) {
  const { namespace } = context.route;
  const lease = lock?.holders?.at(0);
  const onclick = () =>
    confirmChange(context, {
      key: name,
      title: "Free the key at once?",
      explanation: [
        "This does not end the work on ",
        h("b", {}, quoted(lease?.owner)),
        ". If that goes on, the next run of ",
        named(name),
        " works beside it, so end that process first if you can. The present run is not tried again.",
      ],
      verb: "Free the key",
      dangerous: true,
      kinds: ["EVENT_KIND_REVOKED"],
      done: ["The run no longer holds ", named(name), "."],
      act: (reason) => revoke({ namespace, key: name, token: lease?.token, reason, immediate: true }),
    });
  return context.may("operate") && lease && h("button.small", { onclick }, "Free the key…");
}

/**
 * @param {Context} context
 * @param {Job} job
 */
export function deleteButton(context, { name, runners = [] }) {
  const { namespace } = context.route;
  const explain = () =>
    openDialog({
      title: "This job cannot be deleted yet",
      namespace,
      explanation: [
        named(name),
        ` has ${count(runners.length, "runner")}, which would bring it back. Stop its runners first, or disable the job to keep it from running.`,
      ],
    });
  const confirm = () =>
    confirmChange(context, {
      key: name,
      title: "Delete this job?",
      explanation: [
        named(name),
        " is forgotten, with its schedule, its runs and their output. The key's history stays.",
      ],
      verb: "Delete",
      dangerous: true,
      kinds: ["EVENT_KIND_DELETED"],
      done: [named(name), " is deleted."],
      async act(reason) {
        const { deleted } = await call("JobService/DeleteJob", { namespace, job: name, reason });
        return !deleted && [named(name), " had already been deleted."];
      },
    });
  return (
    context.may("operate") && h("button", { key: "delete", onclick: runners.length ? explain : confirm }, "Delete…")
  );
}
