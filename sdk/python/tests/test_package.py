"""The package as users get it: installed outside the checkout, with nothing else beside it."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import REPOSITORY

pytestmark = pytest.mark.timeout(600)

TAKE_A_LOCK = """
import leasehold, sys
assert leasehold.__file__.startswith(sys.prefix)
with leasehold.Client().lock("k") as lease:
    print(lease.token)

from leasehold.testing import FakeClient
with FakeClient().lock("fake") as lease:
    lease.check()
"""
A_USERS_MODULE = """
import leasehold

client = leasehold.Client({endpoint!r}, namespace={namespace!r})

@client.lock("mine")
def work(checker):
    return checker.check("mine", leasehold.current_lease().token)
"""
A_USERS_TEST = """
import early, leasehold, pytest

@pytest.fixture(scope="module")
def app():
    early.work(early.client)
    yield
    early.work(early.client)

@pytest.mark.parametrize("_", range(2))
def test_clients_that_imports_made(app, leasehold_client, _):
    import late
    assert early.work(leasehold_client) and late.work(leasehold_client)

def test_a_lock(leasehold_client):
    with leasehold.Client().lock("mine") as lease:
        assert leasehold_client.check("mine", lease.token)
"""


def run(*command):
    return subprocess.check_output(command, text=True)


def pip(*arguments):
    return run(sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments)


@pytest.fixture
def python(tmp_path, monkeypatch):
    """The interpreter of an empty environment."""
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.chdir(tmp_path)
    run(sys.executable, "-m", "venv", "--without-pip", "environment")
    return tmp_path / "environment/bin/python"


def test_a_wheel_is_pure_and_typed_takes_a_lock_and_brings_the_fixtures(client, python, tmp_path):
    pip("wheel", "--no-deps", REPOSITORY / "sdk/python")
    [wheel] = tmp_path.glob("leasehold-*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert "leasehold/py.typed" in archive.namelist()
    pip("--python", python, "install", "--no-compile", wheel, f"pytest=={pytest.__version__}")
    assert int(run(python, "-c", TAKE_A_LOCK)) == client.history("k")[0].holder.token

    (tmp_path / "test_mine.py").write_text(A_USERS_TEST)
    real = {name: os.environ[f"LEASEHOLD_{name.upper()}"] for name in ("endpoint", "namespace")}
    for module in ("early.py", "late.py"):
        (tmp_path / module).write_text(A_USERS_MODULE.format(**real))
    assert "3 passed" in run(python, "-m", "pytest", "test_mine.py")
    assert not client.history("mine"), "the fixture used the developer's own service"


def test_a_git_url_installs_it_with_one_dependency_and_it_takes_a_lock(client, python, tmp_path):
    # A repository of its own has the files as they are now, committed or not.
    shutil.copytree(REPOSITORY / "sdk/python", tmp_path / "repository/sdk/python")
    git = ["git", "-C", "repository", "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for step in (["init", "--quiet"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Add it"]):
        run(*git, *step)
    url = f"git+file://{tmp_path}/repository#subdirectory=sdk/python"
    pip("--python", python, "install", "--no-compile", url)
    installed = python.parents[1].glob("lib/*/site-packages/*.dist-info")
    assert {path.name.split("-")[0] for path in installed} == {"leasehold", "h11"}
    assert int(run(python, "-c", TAKE_A_LOCK)) == client.history("k")[0].holder.token
