"""Django and SQLAlchemy, on a real Postgres."""

import asyncio
import os
import signal
import textwrap

import psycopg
import pytest
import sqlalchemy
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session
from support import documented, eventually, has_runners

import leasehold
from leasehold.sqlalchemy import async_fenced, fenced

INSERT = sqlalchemy.text("INSERT INTO notes VALUES (:text)")
JOBS = """
    import sys
    from django.db import connection
    from leasehold.django import fenced, job

    def write(lease):
        with fenced(lease), connection.cursor() as cursor:
            cursor.execute("INSERT INTO notes VALUES ('written')")
            cursor.execute("SELECT pg_sleep(seconds) FROM pause")

    job("plain")(write)
    job("isolated", isolated=True)(write)
"""


@pytest.fixture
def notes(database, cli):
    """Installs the fence and a table, and gives a way to read that."""
    database.execute(cli("fence-sql") + "CREATE TABLE notes (text text)")
    return lambda: [row[0] for row in database.execute("SELECT text FROM notes")]


@pytest.fixture
def leases(client):
    """Two of one key, the older first."""
    with client.lock("k") as old:
        pass
    with client.lock("k") as new:
        yield old, new


@pytest.fixture
def options(database):
    return psycopg.conninfo.conninfo_to_dict(os.environ["APP_DATABASE_URL"])


@pytest.fixture
def engine(options):
    engine = sqlalchemy.create_engine("postgresql+psycopg://", connect_args=options)
    yield engine
    engine.dispose()


@pytest.mark.parametrize("open_", [Session, sqlalchemy.Engine.connect])
def test_sqlalchemy_commits_behind_the_fence_and_names_a_stale_token(engine, notes, leases, open_):
    old, new = leases
    with open_(engine) as database:
        with fenced(new, database):
            database.execute(INSERT, {"text": "first"})
        with pytest.raises(leasehold.StaleToken, match=f"{old.token}"), fenced(old, database):
            database.execute(INSERT, {"text": "late"})
        with pytest.raises(OSError), fenced(new, database):
            database.execute(INSERT, {"text": "rolled back"})
            raise OSError
    assert notes() == ["first"]


def test_sqlalchemy_has_the_same_fence_under_asyncio(options, notes, leases):
    async def write(lease):
        engine = create_async_engine("postgresql+psycopg://", connect_args=options)
        try:
            async with AsyncSession(engine) as session, async_fenced(lease, session):
                await session.execute(INSERT, {"text": str(lease.token)})
        finally:
            await engine.dispose()

    old, new = leases
    asyncio.run(write(new))
    with pytest.raises(leasehold.StaleToken):
        asyncio.run(write(old))
    assert notes() == [str(new.token)]


def test_a_fence_that_would_protect_nothing_is_refused(client, engine):
    with client.lock("k") as lease, client.lock("s", shared=True) as shared:
        for cause, held, source in [
            ("fence-sql", lease, engine),
            ("exclusive", shared, engine),
            ("AUTOCOMMIT", lease, engine.execution_options(isolation_level="AUTOCOMMIT")),
            ("needs Postgres", lease, sqlalchemy.create_engine("sqlite://")),
        ]:
            with Session(source) as session, pytest.raises(leasehold.Invalid, match=cause):
                fenced(held, session).__enter__()
        with pytest.raises(leasehold.Invalid, match="not Engine"):
            fenced(lease, engine).__enter__()


@pytest.fixture
def manage(start, tmp_path, options, database):
    """Runs `servejobs` in a project whose one app has this `jobs.py`."""
    database.execute("CREATE TABLE pause (seconds int)")

    def serve(jobs, *names, pool=False, **settings):
        postgres = {"ENGINE": "django.db.backends.postgresql", "NAME": options["dbname"]}
        postgres["OPTIONS"] = options | {"pool": pool}
        (tmp_path / "settings.py").write_text(
            "INSTALLED_APPS = ['leasehold.django', 'shop']\n"
            f"DATABASES = {{'default': {postgres | settings}}}"
        )
        (tmp_path / "shop").mkdir(exist_ok=True)
        (tmp_path / "shop/jobs.py").write_text(textwrap.dedent(jobs))
        project = ["--settings=settings", f"--pythonpath={tmp_path}"]
        return start("-m", "django", "servejobs", *project, *names)

    return serve


def end_backends(database, query=""):
    """Drops the other connections whose latest query starts so, and says whether there were any."""
    return database.execute(
        "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE starts_with(query, %s) "
        "AND datname = current_database() AND pid <> pg_backend_pid() AND usename IS NOT NULL",
        [query],
    ).fetchall()


@pytest.mark.parametrize("settings", [{}, {"CONN_MAX_AGE": None}, {"pool": True}], ids=str)
def test_django_runs_go_on_after_a_dropped_connection(client, manage, database, notes, settings):
    manage(JOBS, **settings)
    for job in ("plain", "isolated"):
        eventually(lambda job=job: has_runners(client, job))
        database.execute("INSERT INTO pause VALUES (600)")
        client.trigger(job)
        eventually(lambda: end_backends(database, "SELECT pg_sleep"))
        eventually(lambda job=job: client.job(job).runs[0].state == "failed")
        database.execute("DELETE FROM pause")
        for _ in range(2):
            assert client.trigger(job, wait=True).state == "succeeded"
            end_backends(database)
    assert notes() == ["written"] * 4


def test_django_names_a_stale_token_and_term_lets_runs_finish(client, manage, database, notes):
    command = manage(JOBS)
    eventually(lambda: has_runners(client, "plain") and has_runners(client, "isolated"))
    namespace = os.environ["LEASEHOLD_NAMESPACE"]
    database.execute("SELECT leasehold_fence.enforce(%s, 'plain', %s)", [namespace, 2**53])
    assert client.trigger("plain", wait=True).message.startswith("StaleToken: the token")
    database.execute("DELETE FROM leasehold_fence.tokens")

    with database.transaction():
        database.execute("LOCK pause")
        for job in ("plain", "isolated"):
            client.trigger(job)
        blocked = "SELECT count(*) FROM pg_locks WHERE relation = 'pause'::regclass AND NOT granted"
        eventually(lambda: database.execute(blocked).fetchone() == (2,))
        command.process.send_signal(signal.SIGTERM)
    command.finish()
    assert notes() == ["written"] * 2
    assert [client.job(job).runs[0].state for job in ("plain", "isolated")] == ["succeeded"] * 2


def test_django_ends_if_it_cannot_serve_each_job_that_it_is_asked_to(manage):
    jobs = JOBS + "    job('broken', cron='often')(write)"
    assert "cannot serve the job 'broken'" in manage(jobs).finish(1)
    assert "no job is named 'plane'" in manage(jobs, "plane").finish(1)
    assert "an async function" in manage(JOBS + "    @job('a')\n    async def a(_): ...").finish(1)


def test_django_says_that_a_fence_needs_postgres(client, manage):
    manage(JOBS, "plain", ENGINE="django.db.backends.sqlite3", NAME=":memory:", OPTIONS={})
    eventually(lambda: has_runners(client, "plain"))
    assert "needs Postgres" in client.trigger("plain", wait=True).message


def test_the_django_job_in_the_docs_runs(client, manage, database, notes):
    database.execute("INSERT INTO notes VALUES ('old')")
    manage(documented("leasehold.django"))
    eventually(lambda: has_runners(client, "expire"))
    assert client.trigger("expire", wait=True).state == "succeeded" and notes() == []


def test_the_sqlalchemy_block_in_the_docs_runs(client, engine, database, notes):
    database.execute("INSERT INTO notes VALUES ('old')")
    with Session(engine) as session:
        names = {"client": client, "session": session, "text": sqlalchemy.text}
        exec(documented("leasehold.sqlalchemy"), names)  # noqa: S102
    assert notes() == []
