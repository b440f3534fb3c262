"""Lets the conformance suite drive a client. docs/writing-a-client.md gives the protocol.

Usage: driver.py sync|async
"""

import asyncio
import json
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from ledger import STEP, Ledger, PlannedFailure

import leasehold

Command = dict[str, Any]

ERRORS: dict[type[BaseException], str] = {
    leasehold.Held: "held",
    leasehold.LeaseLost: "lost",
    leasehold.Unavailable: "unavailable",
    leasehold.AlreadyDone: "already_done",
    leasehold.Disabled: "disabled",
    leasehold.Invalid: "invalid",
    leasehold.Denied: "denied",
    KeyboardInterrupt: "cancelled",
    asyncio.CancelledError: "cancelled",
}
printing = threading.Lock()


def emit(event: str, command: Command, **fields: object) -> None:
    with printing:
        print(json.dumps({"event": event, "id": command["id"], **fields}), flush=True)


@contextmanager
def reporting(command: Command) -> Iterator[None]:
    try:
        yield
    except (leasehold.Error, PlannedFailure, KeyboardInterrupt, asyncio.CancelledError) as error:
        owner = {"owner": error.owner} if isinstance(error, leasehold.Held) and error.owner else {}
        emit("failed", command, error=ERRORS.get(type(error), "other"), message=str(error), **owner)


def given(command: Command, *names: str) -> dict[str, Any]:
    return {name: command[name] for name in names if command.get(name) is not None}


def options(command: Command) -> dict[str, Any]:
    return given(command, "key", "ttl", "wait", "owner", "once", "min_hold", "max_hold")


def lock_for(client: leasehold.Client | leasehold.AsyncClient, command: Command) -> Any:
    """The lock of a `work` command."""
    keys, terms = command["keys"], given(command, "ttl", "limit", "count", "once")
    match command["kind"]:
        case "all":
            return client.lock_all(keys, **terms)
        case "claim":
            return client.claim(keys, **terms)
        case "elect":
            return client.elect(keys[0], **terms)
        case kind:
            return client.lock(keys[0], shared=kind == "shared", **terms)


def offer(command: Command) -> dict[str, Any]:
    return given(
        command, "job", "ttl", "max_hold", "retries", "cron", "isolated", "params", "keep_output"
    )


def count(command: Command, held: Any) -> dict[str, int]:
    return {"count": len(held)} if command["kind"] == "claim" else {}


def succeeded(command: Command) -> bool | None:
    return {"succeeded": True, "failed": False}.get(command.get("outcome", ""))


def show(command: Command, update: leasehold.Snapshot | leasehold.Event) -> None:
    if isinstance(update, leasehold.Snapshot):
        emit("snapshot", command, keys=[lock.key for lock in update.locks])
    else:
        token = update.holder.token if update.holder else 0
        emit("change", command, kind=update.kind, key=update.key, token=token)


def show_run(command: Command, update: leasehold.RunUpdate) -> None:
    if update.output:
        emit("output", command, text=update.output)
    if progress := update.run.progress:
        emit("progress", command, fraction=progress.fraction, message=progress.message)


def check(command: Command, lease: leasehold.Lease | leasehold.AsyncLease) -> None:
    remaining = lease.remaining
    emit("checked", command, held=not lease.lost, remaining=remaining)


def in_background(work: Callable[..., object], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()


class Blocking:
    """Runs a cancellable acquisition on the main thread, and cancels it as Ctrl-C would."""

    def __init__(self) -> None:
        self.client = leasehold.Client()
        self.leases: dict[int, leasehold.Lease] = {}
        self.releasing: set[int] = set()
        self.for_main: queue.SimpleQueue[Command | None] = queue.SimpleQueue()
        self.cancelled: set[int] = set()
        self.interruptible: int | None = None
        self.takers: list[threading.Thread] = []
        self.runners: dict[int, threading.Event] = {}

    def run(self) -> None:
        signal.signal(signal.SIGINT, lambda *_: self.interrupt())
        in_background(self.read)
        while command := self.for_main.get():
            self.acquire(command)
        # A lease is not released at exit while the thread that took it still runs.
        for thread in set(self.takers) - {threading.current_thread()}:
            thread.join()

    def interrupt(self) -> None:
        if self.interruptible in self.cancelled:
            self.interruptible = None
            raise KeyboardInterrupt

    def cancel(self, number: int) -> None:
        self.cancelled.add(number)
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

    def read(self) -> None:
        for command in map(json.loads, sys.stdin):
            if command.get("cancellable"):
                self.for_main.put(command)
            elif command["op"] == "serve":
                self.runners[command["id"]] = threading.Event()
                in_background(self.serve, command)
            elif command["op"] == "cancel" and command["id"] in self.runners:
                self.runners[command["id"]].set()
            elif command["op"] == "cancel":
                self.cancel(command["id"])
            elif command["op"] == "check":
                check(command, self.leases[command["id"]])
            else:
                in_background(getattr(self, command["op"]), command)
        self.for_main.put(None)
        if self.interruptible is not None:
            self.cancel(self.interruptible)

    def acquire(self, command: Command) -> None:
        cancellable = command.get("cancellable")
        with reporting(command):
            try:
                if cancellable:
                    self.interruptible = command["id"]
                    self.interrupt()
                lease = self.client.lock(**options(command)).acquire()
            finally:
                # No call here, since an interrupt at one would drop the lease.
                if cancellable:
                    self.interruptible = None
            self.leases[command["id"]] = lease
            self.takers.append(threading.current_thread())
            emit("granted", command, token=lease.token)
            in_background(self.report_loss, command, lease)

    def report_loss(self, command: Command, lease: leasehold.Lease) -> None:
        lease.wait_lost()
        if command["id"] not in self.releasing and threading.main_thread().is_alive():
            emit("lost", command)

    def release(self, command: Command) -> None:
        self.releasing.add(command["id"])
        with reporting(command):
            self.leases[command["id"]].release(succeeded=succeeded(command))
            emit("released", command)

    def watch(self, command: Command) -> None:
        with reporting(command):
            for update in self.client.watch(prefix=command["prefix"]):
                show(command, update)

    def work(self, command: Command) -> None:
        with reporting(command):
            while command["kind"] == "elect":
                lock = lock_for(self.client, command)
                with suppress(leasehold.LeaseLost, PlannedFailure), lock as term:
                    self.steps(command, term)
            with lock_for(self.client, command) as held:
                if command["kind"] == "claim":
                    for lease in held:
                        with lease:
                            self.steps(command, lease)
                else:
                    self.steps(command, held)
            emit("worked", command, **count(command, held))

    def serve(self, command: Command) -> None:
        with reporting(command):
            stop = self.runners[command["id"]]
            self.client.serve(work=partial(self.steps, command), stop=stop, **offer(command))
            emit("served", command)

    def trigger(self, command: Command) -> None:
        with reporting(command):
            run = self.client.trigger(**given(command, "job", "args", "on_behalf_of"))
            for update in self.client.follow(command["job"], run.id):
                show_run(command, update)
            emit("finished", command, succeeded=update.run.state == "succeeded")

    def steps(self, command: Command, held: leasehold.Lease | leasehold.Leases) -> None:
        if command.get("isolated") and command["work"].get("stubborn"):
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        with Ledger(command["work"], held) as ledger:
            try:
                while True:
                    if ledger.is_stubborn and held.lost:
                        ledger.tell()
                    elif not ledger.is_stubborn:
                        held.check()
                    if not ledger.step():
                        return
                    time.sleep(STEP)
            except leasehold.LeaseLost:
                ledger.tell()
                raise


class Asyncio:
    def __init__(self) -> None:
        self.client = leasehold.AsyncClient()
        self.leases: dict[int, leasehold.AsyncLease] = {}
        self.releasing: set[int] = set()
        self.runners: dict[int, asyncio.Event] = {}
        self.is_ending = False

    async def run(self) -> None:
        tasks: dict[tuple[str, int], asyncio.Task[None]] = {}
        while line := await asyncio.to_thread(sys.stdin.readline):
            command = json.loads(line)
            operation, number = command["op"], command["id"]
            if operation == "serve":
                self.runners[number] = asyncio.Event()
            if operation == "check":
                check(command, self.leases[number])
            elif operation != "cancel":
                tasks[operation, number] = asyncio.create_task(getattr(self, operation)(command))
            elif number in self.runners:
                self.runners[number].set()
            elif number not in self.leases:
                tasks["acquire", number].cancel()
        self.is_ending = True

    async def acquire(self, command: Command) -> None:
        with reporting(command):
            lease = await self.client.lock(**options(command)).acquire()
            self.leases[command["id"]] = lease
            emit("granted", command, token=lease.token)
        if command["id"] in self.leases:
            await lease.wait_lost()
            if command["id"] not in self.releasing:
                emit("lost", command)

    async def release(self, command: Command) -> None:
        self.releasing.add(command["id"])
        with reporting(command):
            await self.leases[command["id"]].release(succeeded=succeeded(command))
            emit("released", command)

    async def watch(self, command: Command) -> None:
        with reporting(command):
            async for update in self.client.watch(prefix=command["prefix"]):
                show(command, update)

    async def work(self, command: Command) -> None:
        with reporting(command):
            while command["kind"] == "elect":
                with suppress(leasehold.LeaseLost, PlannedFailure):
                    async with lock_for(self.client, command) as term:
                        await self.steps(command, term)
                if self.is_ending:
                    return
            async with lock_for(self.client, command) as held:
                if command["kind"] == "claim":
                    for lease in held:
                        async with lease:
                            await self.steps(command, lease)
                else:
                    await self.steps(command, held)
            emit("worked", command, **count(command, held))

    async def serve(self, command: Command) -> None:
        with reporting(command):
            stop = self.runners[command["id"]]
            await self.client.serve(work=partial(self.steps, command), stop=stop, **offer(command))
            emit("served", command)

    async def trigger(self, command: Command) -> None:
        with reporting(command):
            run = await self.client.trigger(**given(command, "job", "args", "on_behalf_of"))
            async for update in self.client.follow(command["job"], run.id):
                show_run(command, update)
            emit("finished", command, succeeded=update.run.state == "succeeded")

    async def steps(
        self, command: Command, held: leasehold.AsyncLease | leasehold.AsyncLeases
    ) -> None:
        with Ledger(command["work"], held) as ledger:
            while ledger.step():
                try:
                    await asyncio.sleep(STEP)
                except asyncio.CancelledError:
                    ledger.tell()
                    if self.is_ending or not ledger.is_stubborn:
                        raise


if __name__ == "__main__":
    if sys.argv[1:] not in (["sync"], ["async"]):
        sys.exit(__doc__)
    print('{"event": "ready"}', flush=True)
    if sys.argv[1] == "sync":
        Blocking().run()
    else:
        asyncio.run(Asyncio().run())
