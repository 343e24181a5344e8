"""What an executor's workers do, and the calls that wait for them."""

import itertools
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from concurrent.futures.thread import BrokenThreadPool
from functools import partial
from typing import Any, TypeVar

from . import _threads
from ._kinds import kind_of
from ._native import Job, Pool

T = TypeVar("T")
Args = tuple[Any, ...]
Kwargs = dict[str, Any]
# Any other object would add a twentieth to the cost of an empty call.
Call = tuple[Job, Callable[..., Any], Args, Kwargs | None]

BROKEN = "A thread initializer failed, the thread pool is not usable anymore"


class Crew:
    """It refers to neither the executor nor the pool, so both can be collected while it works."""

    def __init__(self, prefix: str, initializer: Callable[[], object] | None) -> None:
        self.threads: set[threading.Thread] = set()
        self.is_broken = False
        self._prefix = prefix
        self._initializer = initializer
        self._thread_numbers = itertools.count()
        # Whoever pops a call, which is atomic, is the one to settle its future.
        self._queued: dict[Future[Any], Call] = {}
        self._withdraw = partial(_withdraw, self._queued)

    def submit(self, pool: Pool, fn: Callable[..., T], args: Args, kwargs: Kwargs) -> Future[T]:
        future: Future[T] = Future()
        # Nobody else has the future yet, so the lock that `add_done_callback` takes is not needed.
        future._done_callbacks.append(self._withdraw)  # type: ignore[attr-defined]
        job = Job()
        try:
            self._queued[future] = job, fn, args, kwargs or None
            pool.submit(job, kind_of(fn, args), future)
        except BaseException:
            self._queued.pop(future, None)
            raise
        return future

    def cancel_queued(self) -> None:
        for future in self._queued.copy():
            future.cancel()

    def start(self) -> None:
        self.threads.add(_threads.adopt(f"{self._prefix}_{next(self._thread_numbers)}"))
        try:
            if self._initializer is not None:
                self._initializer()
        except BaseException:
            logger = logging.getLogger("concurrent.futures")
            logger.critical("Exception in initializer:", exc_info=True)
            self.is_broken = True
            for future in self._queued.copy():
                self.run(future)

    def run(self, future: Future[Any]) -> None:
        call = self._queued.pop(future, None)
        if call is None or not future.set_running_or_notify_cancel():
            return
        _, fn, args, kwargs = call
        del future._done_callbacks[0]  # type: ignore[attr-defined]
        try:
            if self.is_broken:
                raise BrokenThreadPool(BROKEN)
            result = fn(*args, **kwargs) if kwargs else fn(*args)
        except BaseException as error:
            future.set_exception(error)
            # The traceback holds this frame, which must not hold the future in turn.
            del call, future, fn, args, kwargs
        else:
            future.set_result(result)

    def stop(self) -> None:
        self.threads.discard(_threads.disown())


def _withdraw(queued: dict[Future[Any], Call], future: Future[Any]) -> None:
    """Free a cancelled call now. As an empty job, it would make its kind seem too quick."""
    if (call := queued.pop(future, None)) is not None:
        call[0].cancel()
        if future.cancelled():
            future.set_running_or_notify_cancel()
