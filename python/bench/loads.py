"""The calls that the benchmark makes. Each takes its number in the batch."""

import http.client
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

Call = Callable[[int], object]
ROWS = 100_000


class Load(NamedTuple):
    prepare: Callable[[], AbstractContextManager[Call]]
    calls: int
    # The sizes of standard executor to try, besides its default.
    sizes: tuple[int, ...]


def sleep(_: int) -> None:
    time.sleep(0.05)


def empty(_: int) -> None:
    pass


def compute(steps: int, seed: int) -> int:
    for step in range(steps):
        seed = (seed * 31 + step) % 1_000_003
    return seed


@contextmanager
def web(delay_ms: int) -> Iterator[Call]:
    """Each thread keeps one connection to a server in another process."""
    command = [sys.executable, str(Path(__file__).with_name("server.py"))]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        assert server.stdout
        port, local = int(server.stdout.readline()), threading.local()

        def get(_: int) -> bytes:
            if not hasattr(local, "connection"):
                local.connection = http.client.HTTPConnection("127.0.0.1", port)
            local.connection.request("GET", f"/{delay_ms}")
            return bytes(local.connection.getresponse().read())

        try:
            yield get
        finally:
            server.kill()


@contextmanager
def database(rows_read: int, writes_one_in: int | None = None) -> Iterator[Call]:
    """Each thread keeps one connection to a file in WAL mode."""
    with tempfile.TemporaryDirectory() as folder:
        path, local = Path(folder, "bench.db"), threading.local()
        with closing(sqlite3.connect(path)) as db, db:
            db.execute("pragma journal_mode = wal")
            db.execute("create table t (id integer primary key, n integer)")
            db.executemany("insert into t values (?, 1)", zip(range(ROWS)))

        def query(number: int) -> object:
            if not hasattr(local, "db"):
                local.db = sqlite3.connect(path, timeout=60, isolation_level=None)
                local.db.execute("pragma synchronous = normal")
            first = number * 7919 % (ROWS - rows_read)
            if writes_one_in and number % writes_one_in == 0:
                return local.db.execute("update t set n = n + 1 where id = ?", [first]).rowcount
            total = "select sum(n) from t where id >= ? and id < ?"
            return local.db.execute(total, [first, first + rows_read]).fetchone()

        yield query


def plain(call: Call) -> Callable[[], AbstractContextManager[Call]]:
    return lambda: nullcontext(call)


FEW = (1, 2, 4, 16)
LOADS = {
    "sleep-50ms": Load(plain(sleep), 1_000, (64, 256, 1024)),
    "http": Load(partial(web, 0), 8_000, (*FEW, 64)),
    "http-10ms": Load(partial(web, 10), 4_000, (16, 32, 64, 128, 256)),
    "sqlite-scans": Load(partial(database, 10_000), 3_000, FEW),
    "sqlite-mixed": Load(partial(database, 1_000, 10), 15_000, FEW),
    "sqlite-lookups": Load(partial(database, 1), 30_000, FEW),
    "python-short": Load(plain(partial(compute, 10_000)), 1_500, FEW),
    "python-long": Load(plain(partial(compute, 500_000)), 40, FEW),
    "empty": Load(plain(empty), 50_000, FEW),
}
