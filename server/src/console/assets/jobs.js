// The view of a namespace's jobs, or of one job with all its recent runs.

import { call } from "./api.js";
import { h } from "./dom.js";
import { count, since, span, until, weekdayAndTime } from "./format.js";
import { disabledNotice } from "./key.js";
import { deleteButton, freeButton, stopButton, switchButton } from "./operate.js";
import { outputs } from "./output.js";
import { badge, empty, example, heading, notice, pager, quoted, timeOf } from "./parts.js";
import { href } from "./route.js";
import { runTable } from "./runs.js";
import { triggers } from "./trigger.js";

const PAGE_SIZE = 20;
const RUNS_IN_LIST = 4;

/**
 * @param {Context} context
 * @returns {View}
 */
export function jobsView(context) {
  const { namespace, key, page } = context.route;
  const presses = triggers(context);
  const output = outputs(context);
  /** @type {Replies["JobService/ListJobs"]} */
  let reply = {};

  /**
   * The run that you started, or else the one that the link names. A job's own page falls back on its latest.
   * @param {Job} job
   */
  function runToShow(job) {
    const named = job.runs?.find((run) => run.runId === context.route.run);
    return presses.runOf(job) ?? named ?? (key ? job.runs?.find((run) => run.keepsOutput) : undefined);
  }

  /** @param {Job} job */
  function jobCard(job) {
    const { name, runs = [] } = job;
    const lock = { ...job.lock, key: name };
    const shown = key ? runs : runs.slice(0, RUNS_IN_LIST);
    const link = href({ view: "jobs", namespace, key: name });
    const outputLink = (/** @type {Run} */ { runId }) =>
      context.may("trigger") && href({ view: "jobs", namespace, key: name, run: runId });
    return h(
      "section.card.job",
      { key: name },
      h(
        "div.heading",
        {},
        h("h2", {}, h("a.key", { href: link }, quoted(name)), statusOf(job)),
        h(
          "div.controls",
          {},
          deleteButton(context, job),
          switchButton(context, lock),
          freeButton(context, job),
          stopButton(context, job),
          presses.button(job),
        ),
      ),
      disabledNotice(lock),
      h("div.warnings", { key: "warnings" }, stoppingNotice(job), job.warnings?.map(warningNotice)),
      presses.outcome(job),
      output.draw(job),
      facts(job),
      shown.length ? runTable(shown, outputLink) : h("p.footnote", {}, "No runs yet."),
      h(
        "p.footnote",
        { key: "links" },
        shown.length < runs.length && h("a", { href: link }, `Last ${runs.length} runs`),
        h("a", { key: "key", href: href({ view: "key", namespace, key: name }) }, "Timeline and history"),
      ),
    );
  }

  return {
    title: key || "Jobs",
    target: key ? { key } : {},
    async load(signal) {
      reply = key
        ? { jobs: [(await call("JobService/GetJob", { namespace, job: key }, signal)).job] }
        : await call("JobService/ListJobs", { namespace, pageSize: PAGE_SIZE, pageToken: page }, signal);
      await Promise.all((reply.jobs ?? []).map((job) => output.load(job, runToShow(job), signal)));
    },
    draw() {
      const command = example(namespace, "job", "report --cron '0 */2 * * *' -- python report.py");
      const nothing = empty("No jobs yet", "A job appears when its first runner connects. Start one:", command);
      return [
        heading(key ? "Job" : "Jobs", "One run at a time, on a schedule or on demand"),
        reply.jobs?.length ? reply.jobs.map(jobCard) : h("section.card", {}, nothing),
        pager(context.route, reply.nextPageToken),
      ];
    },
  };
}

/** @param {Job} job */
function stoppingNotice({ runs = [] }) {
  const run = runs.find(({ stopping }) => stopping);
  if (!run) return undefined;
  return notice(
    "warn",
    h("b", {}, "Stopping. "),
    "The run on ",
    quoted(run.runner),
    run.timedOut ? " reached its time limit" : " was told to stop",
    run.stopTime && ` ${since(run.stopTime)} ago`,
    ", and its work may still go on. No other run starts until that ends, or an operator frees the key.",
  );
}

/** @param {string} warning */
function warningNotice(warning) {
  return notice("warn", h("b", {}, "Warning: "), quoted(warning));
}

/** @param {Job} job */
function statusOf({ lock, runners = [], runs = [], overdue, runnersDisagree }) {
  if (runs.some((run) => run.stopping)) return badge("warn", "Stopping");
  if (runs.some((run) => run.state === "RUN_STATE_RUNNING")) return badge("active", "Running");
  if (runs.some((run) => run.retryTime)) return badge("warn", "Retrying");
  if (runs.some((run) => run.state === "RUN_STATE_PENDING")) return badge("active", "Starting");
  if (lock?.disabled) return badge("warn", "Disabled");
  if (lock?.holders?.length) return badge("active", "Key held");
  if (!runners.length) return badge("bad", "No runner");
  if (overdue) return badge("bad", "Overdue");
  return runnersDisagree ? badge("warn", "Runners disagree") : badge("good", "Ready");
}

/** @param {Job} job */
function optionsOf({ catchUp, retries, keepOutput }) {
  return [
    catchUp && `Catches up within ${span(parseFloat(catchUp) * 1000)}`,
    retries && `Up to ${retries + 1} attempts`,
    keepOutput && "Keeps output",
  ].map((option) => (option ? h("small", {}, option) : undefined));
}

/** @param {Job} job */
function facts(job) {
  const { schedule, timeZone = "", nextRunTime, nextRunTimes = [], lastSuccessTime, runners = [] } = job;
  const times = nextRunTimes.map((time) =>
    h("small", {}, h("time", { datetime: time, title: time }, weekdayAndTime(time, timeZone))),
  );
  const fact = (/** @type {string} */ name, /** @type {Content} */ value) =>
    h("div", {}, h("dt", {}, name), h("dd", {}, value));
  const names = runners.slice(0, 5).map((runner, index) => [index > 0 && ", ", quoted(runner.owner)]);
  return h(
    "dl.facts",
    {},
    fact("Schedule", [
      schedule ? [h("code", {}, quoted(schedule)), h("span.muted", {}, ` ${timeZone || "UTC"}`)] : "On demand only",
      optionsOf(job),
    ]),
    fact(
      "Next runs",
      nextRunTime
        ? [`in ${until(nextRunTime)} `, h("span.muted", {}, "at ", timeOf(nextRunTime)), times]
        : "None planned",
    ),
    fact("Last success", lastSuccessTime ? `${since(lastSuccessTime)} ago` : "None yet"),
    fact(
      "Runners",
      runners.length ? [names, runners.length > 5 && ` and ${count(runners.length - 5, "other")}`] : "None connected",
    ),
  );
}
