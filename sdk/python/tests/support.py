import os
import re
import signal
import subprocess
import threading
import time
import urllib.error
import urllib.request
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from http.server import ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlencode

import leasehold

REPOSITORY = Path(__file__).parents[3]
PATIENCE = 60
# eventlet warns at its import that it is deprecated.
EVENTLET = (
    "import warnings; warnings.simplefilter('ignore'); import eventlet; eventlet.monkey_patch()"
)


def eventually(condition):
    end = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < end, "the condition never came true"
        time.sleep(0.02)
    return result


def in_thread(function, *arguments, **options):
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments, **options))
        except BaseException as error:  # noqa: BLE001
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def documented(text):
    """The one block of docs/python.md that has this text."""
    page = (REPOSITORY / "docs/python.md").read_text()
    [code] = [code for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if text in code]
    return code


def has_runners(client, job):
    with suppress(leasehold.NoSuchJob):
        return len(client.job(job).runners)


@contextmanager
def runner(client, work, serve=None, **options):
    stop = threading.Event()
    served = in_thread(serve or client.serve, "job", work, stop=stop, **options)
    eventually(lambda: has_runners(client, "job"))
    try:
        yield
    finally:
        stop.set()
        served.result(PATIENCE)


@contextmanager
def serving(handler, address=("127.0.0.1", 0)):
    with ThreadingHTTPServer(address, handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"{address[0]}:{server.server_port}"
        finally:
            server.shutdown()


def fetch(url, form=None, headers=()):
    request = urllib.request.Request(url, form and urlencode(form).encode(), dict(headers))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(request, timeout=PATIENCE)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


class Program:
    """A process in a group of its own, with all that it has printed in `output`."""

    def __init__(self, command, variables):
        self.output = ""
        self.process = subprocess.Popen(
            command,
            env={**os.environ, **variables},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            # A shell starts its background jobs with Ctrl-C ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
        )
        self._reading = in_thread(self._read)

    def _read(self):
        for line in self.process.stdout:
            self.output += line

    def expect(self, pattern):
        eventually(lambda: re.search(pattern, self.output) or self._reading.done())
        found = re.search(pattern, self.output)
        assert found, self.output
        return found

    def proceed(self):
        print(file=self.process.stdin, flush=True)

    def finish(self, code=0):
        self._reading.result(PATIENCE)
        assert self.process.wait(PATIENCE) == code, self.output
        return self.output

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.process:
            if self.process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(self.process.pid, signal.SIGKILL)
            self._reading.result(PATIENCE)
        print(self.output)


def gunicorn(start, directory, *arguments, **variables):
    """Serves `app:app` from the directory, and gives the program and its URL."""
    options = ["--chdir", str(directory), "--bind", "127.0.0.1:0", "--no-control-socket"]
    program = start("-m", "gunicorn", *options, *arguments, "app:app", **variables)
    return program, program.expect(r"Listening at: (\S+)")[1]
