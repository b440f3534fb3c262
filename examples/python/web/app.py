"""A web app whose button and schedule share one job, however many workers serve it."""

import os
import threading

from flask import Flask, abort, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

import leasehold

CHAPTERS = ("sales", "costs", "outlook")

app = Flask(__name__)
client = leasehold.Client()


def build_report(lease: leasehold.Lease) -> None:
    assert lease.run
    customer = lease.run.args["customer"]
    print(f"looking up {customer}", file=lease.output)
    if customer != "all" and not customer.isdigit():
        # Viewers see this text and the progress, so only the output names the customer.
        raise LookupError("there is no such customer")
    for done, chapter in enumerate(CHAPTERS):
        lease.progress(done / len(CHAPTERS), f"writing {chapter}")
        lease.wait_lost(0.5)  # stands for the work
        lease.check()
        print(f"wrote {chapter} for {customer} with token {lease.token}", file=lease.output)


def person() -> str:
    """Stands for your login. This is the name that an authenticating proxy would pass on."""
    return request.headers.get("X-Forwarded-User", "guest")


@app.get("/")
def page(notice: str = "") -> str:
    try:
        runs = client.job("report").runs
    except leasehold.NoSuchJob:
        runs = []
    return render_template("runs.html", notice=notice, runs=runs)


@app.post("/run")
def run_now() -> ResponseReturnValue:
    args = {"customer": request.form["customer"]}
    try:
        run = client.trigger("report", args=args, on_behalf_of=person())
    except leasehold.Held:
        return page("The report is being built already."), 409
    except leasehold.Invalid as error:
        return page(str(error)), 400
    except (leasehold.Disabled, leasehold.NoRunner) as error:
        return page(str(error)), 503
    return redirect(url_for("show_run", run_id=run.id), 303)


@app.get("/runs/<run_id>")
def show_run(run_id: str) -> str:
    try:
        # The first update comes at once. The page reloads itself for the next.
        run = next(client.follow("report", run_id)).run
        return render_template("run.html", run=run, output=client.output("report", run_id))
    except (leasehold.NoSuchJob, leasehold.NoSuchRun, leasehold.Invalid):
        abort(404)


# Each worker offers to run the job. With `--preload`, start this in gunicorn's `post_fork` hook.
threading.Thread(
    target=client.serve,
    args=("report", build_report),
    kwargs={
        "cron": os.environ.get("REPORT_CRON", "0 * * * *"),
        "params": {"customer": "all"},
        "keep_output": True,
    },
    daemon=True,
).start()
