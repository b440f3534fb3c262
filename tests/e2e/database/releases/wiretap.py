"""A proxy to Postgres that notes each statement, so that it can be run again with the same result.

It lets one statement through at a time, and tells Postgres what time it is for that statement.
"""

import asyncio
import contextlib
import re
import struct
import time
from collections.abc import Callable

# By OID: a type's name, and how to write its binary form as text.
SCALARS: dict[int, tuple[str, Callable[[bytes], str]]] = {
    16: ("boolean", lambda data: str(data != b"\0")),
    20: ("bigint", lambda data: str(int.from_bytes(data, "big", signed=True))),
    23: ("integer", lambda data: str(int.from_bytes(data, "big", signed=True))),
    25: ("text", bytes.decode),
}
ARRAYS = {1000: 16, 1016: 20, 1007: 23, 1009: 25}


class Fields:
    """The body of a message, read from its front."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def take(self, size: int) -> bytes:
        taken, self.data = self.data[:size], self.data[size:]
        return taken

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size), "big", signed=True)

    def string(self) -> str:
        return self.take(self.data.index(0) + 1)[:-1].decode()

    def value(self, oid: int) -> str:
        """A value in binary, as a literal with no type."""
        size = self.number(4)
        if size < 0:
            return "NULL"
        if oid in SCALARS:
            return "'" + SCALARS[oid][1](self.take(size)).replace("'", "''") + "'"
        _, _, item, length, _ = (self.number(4) for _ in range(5))
        return "ARRAY[" + ",".join(self.value(item) for _ in range(length)) + "]"


def bind(sql: str, types: list[int], fields: Fields) -> str:
    """A prepared statement as text. Each value keeps its type, which picks the function."""
    fields.take(2 * fields.number(2) + 2)
    values = [
        f"{fields.value(oid)}::{SCALARS[ARRAYS.get(oid, oid)][0]}{'[]' if oid in ARRAYS else ''}"
        for oid in types
    ]
    return re.sub(r"\$(\d+)", lambda mark: values[int(mark[1]) - 1], sql)


async def read(reader: asyncio.StreamReader, kind_size: int = 1) -> tuple[bytes, bytes]:
    """A message's kind, and all of it."""
    head = await reader.readexactly(kind_size + 4)
    body = await reader.readexactly(int.from_bytes(head[kind_size:], "big") - 4)
    return head[:kind_size], head + body


class Wiretap:
    def __init__(self, host: str, port: int) -> None:
        self.postgres = host, port
        self.turn = asyncio.Lock()
        # Each with its time, in microseconds.
        self.statements: list[tuple[int, str]] = []
        self.seconds_skipped = 0

    async def serve(
        self, client: asyncio.StreamReader, back: asyncio.StreamWriter
    ) -> None:
        postgres, onward = await asyncio.open_connection(*self.postgres)
        prepared: dict[str, tuple[str, list[int]]] = {}
        answers: asyncio.Queue[tuple[bytes, bytes]] = asyncio.Queue()

        async def exchange(request: bytes) -> bytes:
            """Gives all that Postgres sends until it is ready for more."""
            onward.write(request)
            kind, answer = b"", b""
            while kind != b"Z":
                kind, message = await answers.get()
                answer += message
            return answer

        async def hear() -> None:
            while True:
                kind, message = await read(postgres)
                if kind in b"AR":  # A notification, or a step of the login.
                    back.write(message)
                else:
                    answers.put_nowait((kind, message))

        hearing = asyncio.create_task(hear())
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            onward.write((await read(client, kind_size=0))[1])
            _, password = await read(client)
            back.write(await exchange(password))
            batch, sql = b"", ""
            while True:
                kind, message = await read(client)
                batch, fields = batch + message, Fields(message[5:])
                if kind == b"Q":
                    sql = fields.string()
                elif kind == b"P":
                    name, text = fields.string(), fields.string()
                    prepared[name] = (
                        text,
                        [fields.number(4) for _ in range(fields.number(2))],
                    )
                elif kind == b"B":
                    fields.string()
                    sql = bind(*prepared[fields.string()], fields)
                if kind in b"QS":
                    async with self.turn:
                        if "leasehold." in sql:
                            await exchange(self.note(sql))
                        back.write(await exchange(batch))
                    batch, sql = b"", ""
        hearing.cancel()
        onward.close()

    def note(self, sql: str) -> bytes:
        """Gives the query that sets the time for the statement."""
        now = time.time_ns() // 1000 + self.seconds_skipped * 1_000_000
        self.statements.append((now, sql))
        query = f"SET recorded.clock = {now}\0".encode()
        return b"Q" + struct.pack("!i", len(query) + 4) + query
