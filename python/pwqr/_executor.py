"""The executor."""

import concurrent.futures
import math
import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from concurrent.futures.thread import BrokenThreadPool
from functools import partial
from typing import Any, ParamSpec, TypeVar

from . import _pools, _threads
from ._crew import BROKEN, Crew
from ._kinds import MOST_THREADS, Limits, named_limits
from ._native import Pool

P = ParamSpec("P")
T = TypeVar("T")

# The pool's own default, for libraries that read `_max_workers` to decide how much to submit.
_DEFAULT_MAX_THREADS = 512
_MOST_NAME_BYTES = 80


class ThreadPoolExecutor(concurrent.futures.ThreadPoolExecutor):
    """An executor that runs as many calls at once as the CPUs, the GIL and their back ends can use.

    The arguments are the standard executor's, but `max_workers` is a cap, and is best left out.
    `limits` maps a function, or the name of a kind of call, to the most such calls to run at once.
    """

    def __init__(
        self,
        max_workers: int | None = None,
        thread_name_prefix: str = "",
        initializer: Callable[..., object] | None = None,
        initargs: tuple[Any, ...] = (),
        *,
        limits: Limits | None = None,
    ) -> None:
        workers = _DEFAULT_MAX_THREADS if max_workers is None else max_workers
        super().__init__(workers, thread_name_prefix, initializer, initargs)
        # The standard executor takes a float too.
        self.__cap = None if max_workers is None else math.ceil(min(max_workers, MOST_THREADS))
        self.__limits = [] if limits is None else named_limits(limits)
        self.__name = _pool_name(thread_name_prefix)
        self.__initializer = None if initializer is None else partial(initializer, *initargs)
        self._start_afresh()
        _executors.add(self)

    def _start_afresh(self) -> None:
        self.__lock = threading.RLock()
        self.__pool: Pool | None = None
        self.__crew = Crew(str(self._thread_name_prefix), self.__initializer)
        self._threads = self.__crew.threads

    def __start_pool(self) -> Pool:
        options = self.__name, self.__cap, self.__limits, _threads.stack_size()
        self.__pool = pool = _pools.start(partial(Pool, self.__crew, *options))
        weakref.finalize(self, _pools.close, pool).atexit = False
        return pool

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Schedule `fn(*args, **kwargs)`, and return its future. This never waits."""
        with self.__lock:
            if self.__crew.is_broken:
                raise BrokenThreadPool(BROKEN)
            if self._shutdown:
                raise RuntimeError("cannot schedule new futures after shutdown")
            if _pools.is_exiting:
                raise RuntimeError(_pools.EXITING)
            return self.__crew.submit(self.__pool or self.__start_pool(), fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Refuse new calls, and let the threads exit once the accepted ones have run.

        With `cancel_futures`, those that have not started are cancelled. With `wait`, return only
        when the threads have exited.
        """
        with self.__lock:
            self._shutdown = True
        if (pool := self.__pool) is None:
            return
        if cancel_futures:
            self.__crew.cancel_queued()
        _pools.close(pool)
        if wait:
            _pools.join(pool)


def install(*, max_workers: int | None = None, limits: Limits | None = None) -> ThreadPoolExecutor:
    """Make a new executor the running event loop's default, and return it.

    `asyncio.to_thread`, `run_in_executor(None, ...)` and name lookups then use it, and
    `asyncio.run` shuts it down. Raises `RuntimeError` if no loop is running.
    """
    # Programs without a loop should not pay for this import.
    import asyncio

    loop = asyncio.get_running_loop()
    executor = ThreadPoolExecutor(max_workers, "asyncio", limits=limits)
    loop.set_default_executor(executor)
    return executor


def _pool_name(prefix: object) -> str:
    """The name that pwqrctl shows."""
    name = str(prefix or "python").replace("\0", "?").encode(errors="replace")
    return name[:_MOST_NAME_BYTES].decode(errors="ignore")


def _forget_parent() -> None:
    """The parent's threads and calls are not the child's, but its executors can start new ones."""
    for executor in _executors:
        executor._start_afresh()


_executors: weakref.WeakSet[ThreadPoolExecutor] = weakref.WeakSet()
os.register_at_fork(after_in_child=_forget_parent)
