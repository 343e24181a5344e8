"""Making a thread that Python did not start look like one that it did.

`threading` would take a worker for a daemon that cannot be joined. Threads that its calls started
would be daemons too, and before 3.12.2 a `multiprocessing` child forked from it would fail at exit.
There is no public way to say otherwise, so every use of the module's private names is here.
"""

import resource
import sys
import threading
from collections.abc import Callable
from typing import Any

_private: Any = threading

_USUAL_STACK = 8 << 20


def adopt(name: str) -> threading.Thread:
    """Enter the calling thread in `threading`'s books."""
    thread = _private._DummyThread()
    thread.__class__ = threading.Thread
    thread.name = name
    thread._daemonic = False
    if sys.version_info < (3, 13):
        thread._set_tstate_lock()
    if trace := threading.gettrace():
        sys.settrace(trace)
    if profile := threading.getprofile():
        sys.setprofile(profile)
    return threading.current_thread()


def disown() -> threading.Thread:
    """Strike the calling thread from the books, and let those who join it go on."""
    thread = _private.current_thread()
    thread._delete()
    # Earlier versions do this when the thread's state is destroyed.
    if sys.version_info >= (3, 14):
        thread._os_thread_handle._set_done()
    elif sys.version_info >= (3, 13):
        thread._handle._set_done()
    disowned: threading.Thread = thread
    return disowned


def before_joining_threads(hook: Callable[[], None]) -> None:
    """Call `hook` at exit, when the standard executor drains: before any `atexit` function."""
    _private._register_atexit(hook)


def stack_size() -> int:
    """The bytes of stack that a `threading.Thread` would get."""
    # Asking resets the size.
    if chosen := threading.stack_size():
        threading.stack_size(chosen)
        return chosen
    limit, _ = resource.getrlimit(resource.RLIMIT_STACK)
    return _USUAL_STACK if limit == resource.RLIM_INFINITY else limit
