"""`serve(isolated=True)`: the processes of a run, and what the work sees in them."""

import os
import signal
import textwrap
from pathlib import Path

import pytest
from support import eventually, has_runners

# Starts two children that ignore TERM, of which one leaves the group and is orphaned.
STUBBORN = """
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    near = subprocess.Popen(["sleep", "600"]).pid
    far = subprocess.check_output("setsid sleep 600 >/dev/null & echo $!", shell=True, text=True)
    print("pids", os.getppid(), os.getpid(), near, far.strip(), "end")
    time.sleep(600)
"""


@pytest.fixture
def serve(client, script):
    def start(body, options="ttl=600", prelude=""):
        source = "import leasehold, os, signal, subprocess, sys, threading, time\n"
        source += f"{textwrap.dedent(prelude)}\nclient = leasehold.Client()\ndef work(lease):\n"
        source += textwrap.indent(textwrap.dedent(body), "    ")
        runner = script(f"{source}\nclient.serve('job', work, isolated=True, {options})")
        eventually(lambda: has_runners(client, "job"))
        return runner

    return start


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.fixture
def at_work(client):
    """Triggers a run of STUBBORN, and gives its processes, the supervisor first."""
    pids = []

    def trigger(runner):
        client.trigger("job")
        pids.extend(map(int, runner.expect(r"pids (.*) end")[1].split()))
        return pids

    yield trigger
    for pid in filter(is_running, pids):
        os.kill(pid, signal.SIGKILL)


def test_the_work_has_its_lease_and_the_client_in_a_process_of_its_own(client, serve):
    body = """
        assert leasehold.current_lease() is lease and not lease.wait_lost(4)
        assert 0 < lease.remaining < 4 and client.check("job", lease.token)
        client.lock("left", ttl=600).acquire()
        try:
            client.lock("job").acquire()
        except leasehold.AlreadyHolding:
            print("worked", os.getpid(), lease.token, lease.run.id, end=".\\n")
    """
    runner = serve(body, "ttl=4")
    run = client.trigger("job", wait=True)
    assert run.state == "succeeded"
    assert int(runner.expect(rf"worked (\d+) {run.token} {run.id}\.")[1]) != runner.process.pid
    assert not client.get("left").holders


def test_each_way_to_fail_is_named_and_the_runner_goes_on(client, serve):
    ways = {
        "open('/no/disk')": "FileNotFoundError: [Errno 2] No such file or directory: '/no/disk'",
        "sys.exit(3)": "SystemExit: 3",
        "os._exit(0)": "the work's process exited with code 0",
        "os.kill(os.getpid(), 15)": "the work's process was killed by signal 15",
        "lease.release()": "Invalid: isolated work cannot release its run's lease: return, or raise",
    }
    runner = serve(f"eval({list(ways)}[len(client.job('job').runs) - 1])")
    for message in ways.values():
        run = client.trigger("job", wait=True)
        assert (run.state, run.message) == ("failed", message)
    runner.expect(r"line \d+, in work")


def test_term_unwinds_the_work_before_kill_comes(client, serve):
    body = """
        try:
            print("working")
            time.sleep(600)
        finally:
            print("cleaned up, lost:", lease.lost)
    """
    runner = serve(body, "ttl=6")
    client.trigger("job")
    runner.expect("working")
    client.stop_run("job")
    runner.expect("cleaned up, lost: True")


def test_nothing_that_the_work_started_outlives_a_killed_runner(serve, at_work):
    runner = serve(STUBBORN)
    pids = at_work(runner)
    os.killpg(runner.process.pid, signal.SIGKILL)
    eventually(lambda: not any(map(is_running, pids)))


@pytest.mark.parametrize("number", [signal.SIGSTOP, signal.SIGINT], ids=["frozen", "interrupted"])
def test_all_the_work_has_ended_when_its_runners_key_passes_on(client, serve, at_work, number):
    runner = serve(STUBBORN, "ttl=6")
    _, *pids = at_work(runner)
    os.killpg(runner.process.pid, number)
    with client.lock("job"):
        assert not any(map(is_running, pids))


def test_the_work_ends_with_a_supervisor_that_is_killed(client, serve, at_work):
    supervisor, *in_group, _ = at_work(serve(STUBBORN))
    os.kill(supervisor, signal.SIGKILL)
    with client.lock("job"):
        assert not any(map(is_running, in_group))
    assert "supervised" in client.job("job").runs[0].message


def test_processes_that_the_work_leaves_are_ended_and_fail_its_run(client, serve):
    runner = serve('print("left", subprocess.Popen(["sleep", "600"]).pid, "behind")')
    run = client.trigger("job", wait=True)
    assert run.state == "failed" and "left processes behind" in run.message
    assert not is_running(runner.expect(r"left (\d+) behind")[1])


def test_a_pool_of_processes_that_the_work_has_closed_leaves_none(client, serve):
    serve('with __import__("multiprocessing").get_context("spawn").Pool(1) as pool: pool.close()')
    assert client.trigger("job", wait=True).state == "succeeded"


def test_a_thread_that_is_printing_at_the_fork_does_not_hang_the_work(client, serve):
    prelude = """
        # Nobody reads this pipe, so the thread keeps the stream's lock.
        unread, full = os.pipe()
        real_fork, real_output = os.fork, os.dup(1)
        sys.stdout = open(1, "w", closefd=False)
        def fork():
            os.fork = real_fork
            os.dup2(full, 1)
            threading.Thread(target=print, args=["x" * 1_000_000], daemon=True).start()
            os.read(unread, 1)
            os.dup2(real_output, 1)
            return real_fork()
        os.fork = fork
    """
    runner = serve('print("worked")', prelude=prelude)
    client.trigger("job")
    runner.expect("worked")


def test_it_is_refused_where_greenlets_would_run_again_in_the_child(script):
    program = script("""
        from gevent import monkey; monkey.patch_all()
        import leasehold
        leasehold.Client().serve("job", print, isolated=True)
    """)
    assert "isolated=True cannot be used under gevent" in program.finish(1)
