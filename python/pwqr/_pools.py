"""The process's pools, which are kept until their threads are gone and are drained at exit."""

import os
import threading
from collections.abc import Callable

from . import _threads
from ._native import Pool

EXITING = "cannot schedule new futures after interpreter shutdown"
# A wait returns to Python this often, so that signal handlers run.
_SIGNAL_CHECK_SECONDS = 0.05

_lock = threading.RLock()
_open: set[Pool] = set()
_closed: set[Pool] = set()
is_exiting = False


def start(build: Callable[[], Pool]) -> Pool:
    _closed.difference_update([pool for pool in _closed.copy() if pool.has_ended()])
    with _lock:
        if is_exiting:
            raise RuntimeError(EXITING)
        pool = build()
        _open.add(pool)
    return pool


def close(pool: Pool) -> None:
    """It takes no lock, since the garbage collector may call it anywhere."""
    _closed.add(pool)
    _open.discard(pool)
    pool.close()


def join(pool: Pool) -> None:
    while not pool.join(_SIGNAL_CHECK_SECONDS):
        pass
    _closed.discard(pool)


def _drain() -> None:
    global is_exiting
    with _lock:
        is_exiting = True
    for pool in _open.copy():
        close(pool)
    for pool in _closed.copy():
        join(pool)


def _forget_parent() -> None:
    global _lock
    _lock = threading.RLock()
    _open.clear()
    _closed.clear()


_threads.before_joining_threads(_drain)
os.register_at_fork(after_in_child=_forget_parent)
