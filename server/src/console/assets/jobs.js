// The view of a namespace's jobs, or of one job with all its recent runs.

import { ApiError, call } from "./api.js";
import { h } from "./dom.js";
import { count, since, span, until, weekdayAndTime } from "./format.js";
import { disabledNotice } from "./key.js";
import { deleteButton, freeButton, stopButton, switchButton } from "./operate.js";
import { outputs } from "./output.js";
import { badge, empty, example, heading, notice, pager, quoted, timeOf } from "./parts.js";
import { href } from "./route.js";
import { hasStarted, isActive, lengthOf, progressBar, runTable, stateOf } from "./runs.js";
import { runNow } from "./trigger.js";

const PAGE_SIZE = 20;
const RUNS_IN_LIST = 4;

/**
 * @param {Context} context
 * @returns {View}
 */
export function jobsView(context) {
  const { namespace, key, page } = context.route;
  const output = outputs(context);
  /** @type {Replies["JobService/ListJobs"]} */
  let reply = {};
  /** @type {KeyEvent | undefined} */
  let deletion;

  /**
   * The run that the link names, or else the one that you started.
   * @param {Job} job
   */
  function chosenRun(job) {
    const { run: linked } = context.route;
    return linked ? job.runs?.find((run) => run.runId === linked) : runNow(context, job).run;
  }

  /**
   * A job's own page falls back on its latest run, but never in place of one that a link names.
   * @param {Job} job
   */
  function runToShow(job) {
    return chosenRun(job) ?? (key && !context.route.run ? job.runs?.find(hasStarted) : undefined);
  }

  /** @param {AbortSignal} signal */
  async function loadOne(signal) {
    try {
      return [(await call("JobService/GetJob", { namespace, job: key }, signal)).job];
    } catch (thrown) {
      if (ApiError.from(thrown).reason !== "NO_SUCH_JOB") throw thrown;
      const request = { namespace, key, kinds: ["EVENT_KIND_DELETED"], pageSize: 1 };
      deletion = (await call("LockService/SearchHistory", request, signal)).events?.[0];
      return [];
    }
  }

  function nothing() {
    if (page) return empty("No more jobs", "The jobs on this page have been deleted.");
    if (!key) {
      const command = example(namespace, "job", "report --cron '0 */2 * * *' -- python report.py");
      return empty("No jobs yet", "A job appears when its first runner connects. Start one:", command);
    }
    const name = h("code", {}, quoted(key));
    const history = h("a.button", { href: href({ view: "key", namespace, key }) }, "See the key's history");
    if (!deletion) return empty("No such job", [name, " has had no runner, or was deleted long ago."], history);
    const { actor, eventTime, message } = deletion;
    const story = [
      name,
      " was deleted by ",
      quoted(actor),
      " at ",
      timeOf(eventTime),
      message ? [": ", quoted(message)] : ".",
    ];
    return empty("This job was deleted", story, history);
  }

  /** @param {Job} job */
  function jobCard(job) {
    const { name, runs = [] } = job;
    const lock = { ...job.lock, key: name };
    const { button, outcome } = runNow(context, job);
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
        h("h2", {}, h("a.key", { href: link }, quoted(name)), h("span.badges", {}, badgesOf(job))),
        h(
          "div.controls",
          {},
          deleteButton(context, job),
          switchButton(context, lock),
          stopButton(context, job),
          button,
        ),
      ),
      disabledNotice(lock),
      h("div.warnings", {}, stoppingNotice(context, job), runs.map(tooLongNotice), job.warnings?.map(warningNotice)),
      outcome,
      runs.map(progressBar),
      context.route.run &&
        !chosenRun(job) &&
        notice(
          "warn",
          h("b", {}, "This run is no longer kept. "),
          "A job keeps its last 20. Older ones are in the key's history, without their output.",
        ),
      output.draw(job, runToShow(job), Boolean(chosenRun(job))),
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
      const next = key
        ? { jobs: await loadOne(signal) }
        : await call("JobService/ListJobs", { namespace, pageSize: PAGE_SIZE, pageToken: page }, signal);
      await Promise.all((next.jobs ?? []).map((job) => output.load(job, runToShow(job), signal)));
      reply = next;
    },
    draw() {
      return [
        heading(key ? "Job" : "Jobs", "One run at a time, on a schedule or on demand"),
        reply.jobs?.length ? reply.jobs.map(jobCard) : h("section.card", {}, nothing()),
        pager(context.route, reply.nextPageToken),
      ];
    },
  };
}

/**
 * @param {Context} context
 * @param {Job} job
 */
function stoppingNotice(context, job) {
  const run = job.runs?.find(({ stopping }) => stopping);
  if (!run) return undefined;
  return notice(
    "warn",
    h("b", {}, "Stopping. "),
    "The run on ",
    quoted(run.runner),
    run.timedOut ? " reached its time limit" : " was told to stop",
    run.stopTime && ` ${since(run.stopTime)} ago`,
    ", and its work may still go on. No other run starts until that ends, or an operator frees the key.",
    freeButton(context, job),
  );
}

/** @param {Run} run */
function tooLongNotice(run) {
  if (!run.tooLong || run.stopping) return undefined;
  const story = [
    "The run on ",
    quoted(run.runner),
    ` has gone on for ${lengthOf(run)}, which is longer than its runner expects.`,
  ];
  return notice("warn", h("b", {}, "Taking too long. "), story);
}

/** @param {string} warning */
function warningNotice(warning) {
  return notice("warn", h("b", {}, "Warning: "), quoted(warning));
}

/**
 * Each fact has a badge of its own, so that none hides another.
 * @param {Job} job
 */
function badgesOf({ lock, runners = [], runs = [], overdue, runnersDisagree }) {
  const present = runs.find(isActive);
  const last = runs.find((run) => !isActive(run) && run.state !== "RUN_STATE_SKIPPED");
  const badges = [
    present ? badge(...stateOf(present)) : Boolean(lock?.holders?.length) && badge("active", "Key held"),
    present?.tooLong && badge("warn", "Too long"),
    lock?.disabled && badge("warn", "Disabled"),
    !runners.length && badge("bad", "No runner"),
    last &&
      last.state !== "RUN_STATE_SUCCEEDED" &&
      badge(stateOf(last)[0], `Last run ${stateOf(last)[1].toLowerCase()}`),
    overdue && badge("bad", "Overdue"),
    runnersDisagree && badge("warn", "Runners disagree"),
  ];
  return badges.some(Boolean) ? badges : badge("good", "Ready");
}

/** @param {Job} job */
function optionsOf({ catchUp, retries, keepOutput, parameters = [] }) {
  return [
    catchUp && `Catches up within ${span(parseFloat(catchUp) * 1000)}`,
    retries && `Up to ${retries + 1} attempts`,
    parameters.length && `Takes ${parameters.map(({ name }) => name).join(", ")}`,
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
      schedule
        ? [
            h("code", {}, quoted(schedule)),
            !schedule.includes(`TZ=${timeZone}`) && h("span.muted", {}, ` ${timeZone || "UTC"}`),
          ]
        : "On demand only",
      optionsOf(job),
    ]),
    fact(
      "Next runs",
      !nextRunTime
        ? "None planned"
        : job.lock?.disabled
          ? "None while it is disabled"
          : [`in ${until(nextRunTime)}`, times],
    ),
    fact("Last success", lastSuccessTime ? `${since(lastSuccessTime)} ago` : "None yet"),
    fact(
      "Runners",
      runners.length ? [names, runners.length > 5 && ` and ${count(runners.length - 5, "other")}`] : "None connected",
    ),
  );
}
