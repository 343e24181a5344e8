"""The standard executor's behaviour."""

import concurrent.futures as futures
import gc
import sys
import threading
import time
import weakref
from concurrent.futures.thread import BrokenThreadPool

import pytest
from support import PATIENCE, eventually, run

import pwqr

# Without a cap, with a small one, and with one under which the pool sizes itself.
any_size = pytest.mark.parametrize("size", [None, 4, 40])


class Thing:
    pass


def occupy(executor, gate):
    future = executor.submit(gate.wait)
    eventually(future.running)
    return future


@any_size
def test_calls_get_their_arguments_and_give_real_futures(make, size):
    executor = make(size)
    future = executor.submit(dict, [("a", 1)], fn=2, self=3)
    assert isinstance(executor, futures.ThreadPoolExecutor) and type(future) is futures.Future
    assert future.result(PATIENCE) == {"a": 1, "fn": 2, "self": 3}
    assert list(executor.map(pow, range(500), [2] * 500)) == [n * n for n in range(500)]


def test_any_exception_reaches_the_future(make):
    executor = make(1)
    assert executor.submit(sys.exit, 3).exception(PATIENCE).code == 3
    assert type(executor.submit(None).exception(PATIENCE)) is TypeError
    assert executor.submit(int, "7").result(PATIENCE) == 7


@any_size
def test_each_call_runs_once_or_is_cancelled(make, size):
    executor, ran, outcomes = make(size), [], {}

    def submit_many(first):
        for number in range(first, first + 2000):
            future = executor.submit(ran.append, number)
            if number % 50 == 0:
                time.sleep(0)
            outcomes[number] = future, number % 2 and future.cancel()

    threads = [threading.Thread(target=submit_many, args=[n * 2000]) for n in range(4)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert not futures.wait([future for future, _ in outcomes.values()], PATIENCE).not_done
    assert sorted(ran) == sorted(n for n, (_, cancelled) in outcomes.items() if not cancelled)


def test_calls_may_wait_for_calls_that_they_submit(make):
    executor = make()

    def depth(n):
        return n and 1 + executor.submit(depth, n - 1).result(PATIENCE)

    assert depth(30) == 30


@pytest.mark.parametrize("size", [1, 4, 32])
def test_a_small_max_workers_is_reached(make, gate, size):
    executor = make(size)
    calls = [executor.submit(gate.wait) for _ in range(size + 5)]
    eventually(lambda: sum(call.running() for call in calls) == size)


@pytest.mark.parametrize("size", [1, 4, 40])
def test_max_workers_is_never_exceeded(make, size):
    def nap(_):
        time.sleep(0.01)
        return threading.current_thread()

    assert len(set(make(size).map(nap, range(size * 15)))) <= size


def test_one_worker_keeps_the_order_across_kinds(make, gate):
    executor, order = make(1), []
    occupy(executor, gate)
    for number in range(200):
        executor.submit(pwqr.labelled(str(number // 70), order.append), number)
    gate.set()
    executor.shutdown()
    assert order == list(range(200))


def test_a_cancelled_call_is_freed_and_announced_at_once(make, gate):
    executor, thing, heard = make(1), Thing(), []
    running, queued = occupy(executor, gate), executor.submit(id, thing)
    queued.add_done_callback(heard.append)
    assert queued.cancel() and not running.cancel()
    assert heard == [queued] and futures.wait([queued], 0).done == {queued}
    references = weakref.ref(thing), weakref.ref(queued)
    heard.clear()
    del thing, queued
    assert [reference() for reference in references] == [None, None]


@pytest.mark.parametrize("fn", [lambda thing: thing, lambda _: 1 / 0])
def test_a_finished_call_leaves_no_reference_or_cycle(make, fn):
    executor, thing = make(), Thing()
    gc.disable()
    try:
        future, reference = executor.submit(fn, thing), weakref.ref(thing)
        futures.wait([future], PATIENCE)
        del thing, future
        eventually(lambda: reference() is None)
    finally:
        gc.enable()


@any_size
def test_shutdown_runs_the_queue_and_ends_the_threads(make, size):
    executor = make(size)
    calls = [executor.submit(threading.current_thread) for _ in range(200)]
    executor.shutdown()
    for thread in {call.result(0) for call in calls}:
        thread.join(PATIENCE)
        assert not thread.is_alive() and thread not in threading.enumerate()
    with pytest.raises(RuntimeError, match="after shutdown"):
        executor.submit(int)


@any_size
def test_shutdown_can_cancel_the_queue_without_waiting(make, gate, size):
    executor = make(size, limits={gate.wait: 1})
    running = occupy(executor, gate)
    queued = [executor.submit(gate.wait) for _ in range(50)]
    executor.shutdown(wait=False, cancel_futures=True)
    assert all(future.cancelled() for future in queued) and running.running()
    gate.set()
    executor.shutdown()
    assert running.result(0) is True


def test_a_call_cannot_wait_for_its_own_executor(make):
    executor = make()
    with pytest.raises(RuntimeError, match="cannot join current thread"):
        executor.submit(executor.shutdown).result(PATIENCE)


def test_a_collected_executor_runs_its_queue_and_ends_its_threads(gate):
    executor = pwqr.ThreadPoolExecutor(1)
    executor.submit(gate.wait, PATIENCE)
    last, reference = executor.submit(threading.current_thread), weakref.ref(executor)
    del executor
    gate.set()
    assert reference() is None
    eventually(lambda: not last.result(PATIENCE).is_alive())


def test_executors_that_have_shut_down_do_not_use_up_the_pools(make):
    for _ in range(1100):
        with make() as executor:
            executor.submit(int)


@any_size
def test_each_worker_is_initialized_once_and_keeps_its_locals(make, size):
    local, started, states = threading.local(), [], weakref.WeakSet()

    def initialize(seen):
        seen.append(threading.current_thread().name)
        local.state = Thing()
        local.state.owner = threading.current_thread()
        states.add(local.state)

    def check(_):
        time.sleep(0.001)
        return local.state.owner is threading.current_thread()

    with make(size, "db", initialize, (started,)) as executor:
        assert all(executor.map(check, range(300)))
    assert sorted(started) == sorted(f"db_{n}" for n in range(len(started)))
    assert not states


def test_a_failed_initializer_breaks_the_executor(make, gate, caplog):
    executor, ran = make(initializer=lambda: gate.wait() / 0), []
    calls = [executor.submit(ran.append, n) for n in range(20)]
    gate.set()
    assert {type(call.exception(PATIENCE)) for call in calls} == {BrokenThreadPool}
    assert not ran and "ZeroDivisionError" in caplog.text
    with pytest.raises(BrokenThreadPool):
        executor.submit(int)


def test_workers_are_like_other_threads(make):
    def look():
        return threading.current_thread(), threading.Thread().daemon, sys.getprofile()

    def profile(*_):
        pass

    threading.setprofile(profile)
    try:
        thread, makes_daemons, profiler = make().submit(look).result(PATIENCE)
    finally:
        threading.setprofile(None)
    assert thread.name.startswith("ThreadPoolExecutor-") and thread in threading.enumerate()
    assert (thread.daemon, makes_daemons, profiler) == (False, False, profile)


def test_workers_have_the_stack_that_threads_would():
    assert run("""
        import ctypes
        def stack():
            libc, size = ctypes.CDLL(None), ctypes.c_size_t()
            attributes, libc.pthread_self.restype = ctypes.create_string_buffer(256), ctypes.c_ulong
            libc.pthread_getattr_np(ctypes.c_ulong(libc.pthread_self()), attributes)
            libc.pthread_attr_getstacksize(attributes, ctypes.byref(size))
            return size.value
        from concurrent.futures import ThreadPoolExecutor
        for chosen in 0, 64 << 20:
            threading.stack_size(chosen)
            ours = pwqr.ThreadPoolExecutor().submit(stack).result()
            print(ours >= ThreadPoolExecutor().submit(stack).result() >= chosen)
    """) == ["True", "True"]


@pytest.mark.parametrize("prefix", ["é" * 100, "a\0b", "\udc80"])
def test_any_prefix_names_threads(make, prefix):
    thread = make(thread_name_prefix=prefix).submit(threading.current_thread).result(PATIENCE)
    assert thread.name.startswith(f"{prefix}_")


@pytest.mark.parametrize("size", [10**9, 2.5])
def test_any_size_that_the_standard_executor_takes_is_taken(make, size):
    assert make(size).submit(int).result(PATIENCE) == 0


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"max_workers": 0}, ValueError, "greater than 0"),
        ({"initializer": 1}, TypeError, "callable"),
        ({"limits": [("db", 1)]}, TypeError, "mapping"),
        ({"limits": {1: 1}}, TypeError, "function or a name"),
        ({"limits": {"": 1}}, ValueError, "empty"),
        ({"limits": {"db": "3"}}, TypeError, "'db' must be an int"),
        ({"limits": {"db": 0}}, ValueError, "'db' must be from 1"),
        ({"limits": {"db": 10**6}}, ValueError, "'db' must be from 1"),
        ({"limits": {time.sleep: 1, "time.sleep": 2}}, ValueError, "two limits"),
    ],
)
def test_bad_options_are_refused_at_once(options, error, words):
    with pytest.raises(error, match=words):
        pwqr.ThreadPoolExecutor(**options)


def test_a_bad_setting_is_named_and_leaves_the_executor_usable(make, monkeypatch):
    executor = make()
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="PWQR_MAX_THREADS"):
        patch.setenv("PWQR_MAX_THREADS", "many")
        executor.submit(int)
    assert executor.submit(int).result(PATIENCE) == 0
