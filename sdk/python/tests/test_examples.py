"""The programs in examples/python, and the Python in the docs."""

import ast
import asyncio
import re
import runpy
import threading
from contextlib import suppress
from functools import partial

import psycopg
import pytest
from flask import Flask
from support import REPOSITORY, eventually, fetch, gunicorn, has_runners

import leasehold

EXAMPLES = REPOSITORY / "examples/python"


def test_the_web_apps_button_and_schedule_share_one_job(client, start):
    _, url = gunicorn(start, EXAMPLES / "web", "--workers=2", REPORT_CRON="*/4 * * * * *")
    eventually(lambda: fetch(f"{url}/run", {"customer": "42"})[0] == 409)
    eventually(lambda: "all, scheduled: succeeded" in fetch(url)[1])
    eventually(lambda: fetch(f"{url}/run", {"customer": "42"})[0] == 200)
    eventually(lambda: "42, for guest: succeeded" in fetch(url)[1])
    eventually(lambda: has_runners(client, "report") == 2)
    runs = [run for run in client.job("report").runs if run.state == "succeeded"]
    output = "".join(client.output("report", run.id) for run in reversed(runs))
    tokens = [int(token) for token in re.findall(r"with token (\d+)", output)]
    assert len(set(tokens)) >= 2 and tokens == sorted(tokens)


def test_the_web_app_shows_who_asked_how_far_it_is_and_why_it_failed(client, start):
    _, url = gunicorn(start, EXAMPLES / "web", REPORT_CRON="0 0 29 2 *")
    eventually(lambda: has_runners(client, "report"))

    def pages_of_a_run(customer):
        person = {"X-Forwarded-User": "<i>alice</i>"}
        pages = [fetch(f"{url}/run", {"customer": customer}, person)[1]]
        run = client.job("report").runs[0]
        eventually(
            lambda: pages.append(fetch(f"{url}/runs/{run.id}")[1]) or "refresh" not in pages[-1]
        )
        return pages

    # A busy machine may miss the bar of one short run.
    bar = r'<progress value="0\.\d+"></progress> writing'
    pages = eventually(lambda: re.search(bar, "".join(each := pages_of_a_run("42"))) and each)
    assert "42, for &lt;i&gt;alice&lt;/i&gt;: succeeded" in pages[-1]
    assert "wrote outlook for 42" in pages[-1]
    failed = pages_of_a_run("<b>x</b>")[-1]
    assert "looking up &lt;b&gt;x" in failed and "in build_report" in failed
    assert client.job("report").runs[0].message == "LookupError: there is no such customer"
    assert not re.search("<[bi]>", failed + fetch(url)[1])
    assert fetch(f"{url}/run", {"customer": "4" * 3000})[0] == 400
    assert fetch(f"{url}/runs/none")[0] == 404


def test_one_of_three_replicas_migrates(client, start, database):
    with client.lock("migrate"):
        replicas = [start(str(EXAMPLES / "migrate/migrate.py")) for _ in range(3)]
        eventually(lambda: client.get("migrate").waiters == 3)
    said = sorted(replica.finish() for replica in replicas)
    assert said == ["another replica migrated to 0001\n"] * 2 + ["migrated to 0001\n"]
    assert database.execute("SELECT count(*) FROM accounts").fetchone() == (0,)


def test_workers_send_each_invoice_once_and_a_late_write_is_fenced(client, start, database, cli):
    database.execute(cli("fence-sql") + (EXAMPLES / "workers/invoices.sql").read_text())
    with client.lock("invoice/1") as stale:
        pass
    for worker in [start(str(EXAMPLES / "workers/worker.py")) for _ in range(3)]:
        worker.finish()
    with pytest.raises(psycopg.Error, match="stale fencing token"):
        runpy.run_path(str(EXAMPLES / "workers/worker.py"))["send"](database, 1, stale)
    sent = database.execute("SELECT times_sent, count(*) FROM invoices GROUP BY 1").fetchall()
    assert sent == [(1, 60)]


class Enough(BaseException):
    """Ends an example that would go on for ever."""


def blocks():
    """The docs' Python, but for quotes from the programs above, and what a framework's test runs."""
    programs = "".join(path.read_text() for path in EXAMPLES.rglob("*.py"))
    recipes = sorted(REPOSITORY.glob("docs/recipes/*.md"))
    pages = [REPOSITORY / page for page in ("README.md", "sdk/python/README.md", "docs/python.md")]
    for page in pages + recipes:
        text = page.read_text()
        found = list(re.finditer(r"```python\n(.*?)```", text, re.DOTALL))
        assert found or page in recipes, f"{page} shows no Python"
        for block in found:
            if block[1] not in programs and not re.search("celery|django|sqlalchemy", block[1]):
                line = text.count("\n", 0, block.start()) + 1
                yield pytest.param(block[1], id=f"{page.relative_to(REPOSITORY)}:{line}")


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("code", list(blocks()))
def test_the_python_in_the_docs_runs(code, client, request, monkeypatch):
    calls, stop = [], threading.Event()

    def work(*arguments, **options):
        calls.append(arguments)

    def last_work(*arguments):
        calls.append(arguments)
        raise Enough

    async def async_work(*arguments):
        calls.append(arguments)

    names = {
        **dict.fromkeys(["write", "migrate", "send", "transfer", "call_api", "print"], work),
        **dict.fromkeys(["read", "export", "back_up"], work),
        **dict.fromkeys(["schedule_tasks", "route_to", "show", "rebuild"], last_work),
        "leasehold": leasehold,
        "client": client,
        "app": Flask("docs"),
        "suppress": suppress,
        "batches": [1, 2],
        "build_report": async_work,
    }

    def press_the_button():
        while "serve(" in code and not stop.wait(0.05):
            with suppress(leasehold.Error):
                # Isolated work shows here only by its run.
                if client.trigger("report", wait="isolated" in code).state == "succeeded":
                    calls.append("a run")
                    stop.set()

    monkeypatch.setattr(client, "serve", partial(client.serve, stop=stop))

    def report_runner():
        if "trigger(" in code:
            client.serve("report", work, params={"customer": None}, stop=stop)

    helpers = [threading.Thread(target=target) for target in (press_the_button, report_runner)]
    for helper in helpers:
        helper.start()
    try:
        if "trigger(" in code:
            eventually(lambda: has_runners(client, "report"))
        with suppress(Enough):
            if task := eval(compile(code, "docs", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names):
                asyncio.run(task)
        if "@app.post" in code:
            assert names["app"].test_client().post("/reports/sales/rebuild").status_code == 200
        for test in [value for name, value in names.items() if name.startswith("test_")]:
            test(request.getfixturevalue("leasehold_client"))
    finally:
        stop.set()
        for helper in helpers:
            helper.join()
    assert calls
