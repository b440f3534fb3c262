// What a run printed. It is anyone's bytes, so it only ever becomes a text node.

import { ApiError, call, Code } from "./api.js";
import { h } from "./dom.js";
import { timeOf } from "./parts.js";
import { href } from "./route.js";
import { hasStarted, isActive } from "./runs.js";
import { asOnTerminal } from "./terminal.js";

/** @typedef {{run: Run, attempt: number, text: string, cut: boolean, complete: boolean}} Output */

/**
 * Whether somebody has scrolled back in a job's output, or is selecting from it.
 * @param {string} name
 */
function isBeingRead(name) {
  const box = document.getElementById(boxId(name));
  const selection = getSelection();
  if (!box) return false;
  return (
    box.scrollTop < -1 || box.matches(":active") || (!selection?.isCollapsed && selection?.containsNode(box, true))
  );
}

/** @param {string} name */
function boxId(name) {
  return `output-${encodeURIComponent(name)}`;
}

/**
 * Keeps the output of one run for each job on the page.
 * @param {Context} context
 */
export function outputs({ route, may, changed }) {
  /** @type {Map<string, Output>} */
  const loaded = new Map();
  /** @type {Map<string, Output>} It lags behind `loaded` while it is being read. */
  const drawn = new Map();
  const { namespace } = route;

  /** @param {Run} run */
  function whyMissing(run) {
    if (!may("trigger")) return "Output is not shown: reading it takes the role trigger, client or operator.";
    if (!hasStarted(run)) return !isActive(run) && "This run never started, so it has no output.";
    return (
      !run.keepsOutput && ["No output was kept: the runner was not started with ", h("code", {}, "--keep-output"), "."]
    );
  }

  /**
   * @param {string} name
   * @param {Output} output
   */
  function caption(name, { run, attempt, cut, complete }) {
    const numbers = [...(run.earlierAttempts ?? []).map((one) => one.attempt), run.startTime && run.attempt];
    const attemptLink = (/** @type {unknown} */ number) => {
      const link = href({ view: "jobs", namespace, key: name, run: run.runId, attempt: String(number) });
      return [" ", number === attempt ? h("b", {}, String(number)) : h("a", { href: link }, String(number))];
    };
    return h(
      "p",
      {},
      h(
        "span",
        {},
        !complete && h("span.spinner", { "data-tone": "active" }),
        "Output of the run of ",
        timeOf(run.triggerTime),
      ),
      cut && h("span", {}, "Only its end was kept"),
      (run.attempt ?? 1) > 1 && h("span.attempts", {}, "Attempt", numbers.filter(Boolean).map(attemptLink)),
    );
  }

  return {
    /**
     * @param {Job} job
     * @param {Run | undefined} run
     * @param {AbortSignal} signal
     */
    async load({ name }, run, signal) {
      if (!run?.keepsOutput || !may("trigger")) return void loaded.delete(name);
      const chosen = run.runId === route.run ? Number(route.attempt) : 0;
      // An attempt that waits for its turn has printed nothing, and the one before says why it failed.
      const attempt = chosen || Math.max(1, (run.attempt ?? 1) - (run.startTime ? 0 : 1));
      const before = loaded.get(name);
      if (before?.complete && before.run.runId === run.runId && before.attempt === attempt)
        return void (before.run = run);
      try {
        const request = { namespace, job: name, runId: run.runId, attempt };
        const { data = "", offset, complete = false } = await call("JobService/ReadOutput", request, signal);
        const bytes = Uint8Array.from(atob(data), (byte) => byte.charCodeAt(0));
        const text = asOnTerminal(new TextDecoder().decode(bytes, { stream: !complete }));
        loaded.set(name, { run, attempt, text, cut: Number(offset) > 0, complete });
      } catch (thrown) {
        if (ApiError.from(thrown).code !== Code.NOT_FOUND) throw thrown;
        loaded.delete(name);
      }
    },
    /**
     * @param {Job} job
     * @param {Run | undefined} run
     * @param {boolean} isChosen The reader asked for this run, so it takes the place of one that is being read.
     */
    draw({ name }, run, isChosen) {
      const [latest, before] = [loaded.get(name), drawn.get(name)];
      const isHeld = before && isBeingRead(name) && (!isChosen || before.run.runId === run?.runId);
      const output = isHeld ? before : latest;
      if (!output || (!isHeld && output.run.runId !== run?.runId)) {
        const why = run && whyMissing(run);
        return why && h("p.no-output", {}, why);
      }
      drawn.set(name, output);
      const { text, complete } = output;
      const onclick = () => {
        getSelection()?.removeAllRanges();
        document.getElementById(boxId(name))?.scrollTo(0, 0);
        changed();
      };
      return h(
        "div.output",
        { key: `${output.run.runId} ${output.attempt}` },
        caption(name, latest?.text === text && latest.run.runId === output.run.runId ? latest : output),
        h(
          "div.tail",
          { id: boxId(name), tabindex: 0, role: "region", "aria-label": "Output" },
          text ? h("pre", {}, text) : h("pre.muted", {}, complete ? "No output is kept." : "Nothing yet."),
        ),
        latest && latest.text !== text && h("button.small", { onclick }, "Show newer output"),
      );
    },
  };
}
