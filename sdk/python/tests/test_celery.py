"""The recipe in docs/python.md, on a real worker."""

from support import documented, eventually

SYNC = """
import os, time
def sync(customer, token):
    # Celery takes over stdout.
    os.write(1, f"begin {customer}\\n".encode())
    while not os.path.exists(os.environ["PROCEED"]):
        time.sleep(0.02)
    os.write(1, f"end {customer}\\n".encode())
"""


def test_a_customers_tasks_take_turns_while_other_customers_go_on(start, script, tmp_path):
    (tmp_path / "tasks.py").write_text(documented("Celery(") + SYNC)
    variables = {
        "CELERY_BROKER_URL": f"sqla+sqlite:///{tmp_path}/broker",
        "PROCEED": str(tmp_path / "proceed"),
    }
    send = f"""
        import sys; sys.path.append({str(tmp_path)!r})
        from tasks import sync_customer
        sync_customer.delay(1), sync_customer.delay(customer=1), sync_customer.delay(2)
    """
    script(send, **variables).finish()
    celery = ["-m", "celery", "--workdir", str(tmp_path), "--app", "tasks"]
    worker = start(*celery, "worker", "--concurrency=3", "--loglevel=INFO", **variables)
    for line in ("begin 1", "begin 2", "Retry in .*Held"):
        worker.expect(line)
    (tmp_path / "proceed").touch()
    eventually(lambda: worker.output.count("succeeded in") == 3)
    first = [line for line in worker.output.splitlines() if line in ("begin 1", "end 1")]
    assert first == ["begin 1", "end 1"] * 2
