"""Kinds of call, their limits, and what operators see."""

import asyncio
import contextvars
import functools
import socket
import time
from functools import partial
from unittest.mock import Mock

import pytest
from support import PATIENCE, Crowd, eventually, gauge, pwqrctl

import pwqr
from pwqr._kinds import kind_of


def query(*_):
    pass


class Client:
    def get(self):
        pass

    def __call__(self):
        pass


run_in_context = contextvars.copy_context().run


@pytest.mark.parametrize(
    ("fn", "args", "kind"),
    [
        (query, (), f"{__name__}.query"),
        (partial(partial(query, 1), 2), (), f"{__name__}.query"),
        (partial(run_in_context, partial(query, 1), 2), (), f"{__name__}.query"),
        (run_in_context, (query, 1), f"{__name__}.query"),
        (functools.wraps(query)(lambda: None), (), f"{__name__}.query"),
        (functools.cache(query), (), f"{__name__}.query"),
        (Client().get, (), f"{__name__}.Client.get"),
        (Client(), (), f"{__name__}.Client"),
        (Client, (), f"{__name__}.Client"),
        (time.sleep, (1,), "time.sleep"),
        ([].append, (query,), "list.append"),
        (run_in_context, (), "Context.run"),
        (Mock(), (), "unittest.mock.Mock"),
        (partial(run_in_context, partial(pwqr.labelled("db", query), 1)), (), "db"),
        (pwqr.labelled("outer", pwqr.labelled("inner", query)), (), "outer"),
    ],
)
def test_a_kind_is_the_function_behind_the_wrappers(fn, args, kind):
    assert kind_of(fn, args) == kind


def test_lambdas_are_told_apart_by_their_lines():
    same = [lambda: 1 for _ in range(2)]
    assert kind_of(same[0]) == kind_of(same[1]) != kind_of(lambda: 1)


@pytest.mark.parametrize(("label", "fn"), [("", query), (query, "db"), ("db", 3)])
def test_a_bad_label_is_refused(label, fn):
    with pytest.raises((TypeError, ValueError), match=r"label|callable"):
        pwqr.labelled(label, fn)


@pytest.mark.parametrize("size", [None, 8])
@pytest.mark.parametrize("label", [None, "db"])
def test_a_named_limit_is_reached_and_holds_up_no_other_kind(make, gate, size, label):
    crowd = Crowd()

    def call(_):
        with crowd:
            gate.wait()
            time.sleep(0.001)

    executor = make(size, limits={label or call: 3})
    results = executor.map(pwqr.labelled(label, call) if label else call, range(100))
    eventually(lambda: crowd.now == 3)
    assert executor.submit(int).result(PATIENCE) == 0
    gate.set()
    assert (len(list(results)), crowd.peak) == (100, 3)


def test_a_pattern_gives_each_label_its_own_limit(make, gate):
    executor = make(limits={"host/*": 2})
    hosts = [pwqr.labelled(f"host/{n}", gate.wait) for n in range(3)]
    calls = [[executor.submit(host) for _ in range(9)] for host in hosts]
    eventually(lambda: [sum(call.running() for call in each) for each in calls] == [2, 2, 2])


def test_a_hung_function_does_not_hold_up_asyncio(gate):
    variable, crowd = contextvars.ContextVar("variable"), Crowd()

    def hang():
        with crowd:
            gate.wait()

    async def main():
        executor = pwqr.install()
        hung = asyncio.gather(*(asyncio.to_thread(hang) for _ in range(1000)))
        try:
            while crowd.now < 100:
                await asyncio.sleep(0.01)
            variable.set(7)
            assert await asyncio.to_thread(variable.get) == 7
            lookup = asyncio.get_running_loop().getaddrinfo
            assert await lookup("127.0.0.1", 80, flags=socket.AI_NUMERICHOST)
        finally:
            gate.set()
        await hung
        return executor

    executor = asyncio.run(asyncio.wait_for(main(), PATIENCE))
    with pytest.raises(RuntimeError, match="after shutdown"):
        executor.submit(int)


def test_install_needs_a_running_loop():
    with pytest.raises(RuntimeError, match="no running event loop"):
        pwqr.install()


def test_pwqrctl_shows_functions_and_changes_their_limits(gate):
    crowd = Crowd()

    def slow():
        with crowd:
            gate.wait()

    async def main():
        pwqr.install(limits={slow: 2})
        calls = asyncio.gather(*(asyncio.to_thread(slow) for _ in range(9)))
        await asyncio.sleep(0)
        try:
            eventually(lambda: crowd.now == 2)
            kind = f"{__name__}.{slow.__qualname__}"
            assert kind in pwqrctl("jobs", "asyncio").stdout
            assert pwqrctl("set-limit", "asyncio", kind, "5").returncode == 0
            eventually(lambda: crowd.now == 5)
        finally:
            gate.set()
        await calls

    asyncio.run(main())


@pytest.mark.parametrize("size", [4, 40])
def test_an_operator_cannot_raise_max_workers(make, size):
    make(size, "capped").submit(int).result(PATIENCE)
    assert pwqrctl("set", "capped", "max-threads", "50").returncode != 0
    assert gauge("capped", "max-threads") == size


def test_a_cancelled_call_leaves_the_pools_queue(make, gate):
    executor = make(1, "cancelling")
    eventually(executor.submit(gate.wait).running)
    assert executor.submit(int).cancel()
    eventually(lambda: (gauge("cancelling", "queued"), gauge("cancelling", "cancelled")) == (0, 1))


def test_reported_overloads_reach_the_pool(make):
    executor = make(thread_name_prefix="refused")
    pwqr.report_overload()
    for _ in range(3):
        executor.submit(pwqr.report_overload).result(PATIENCE)
    eventually(lambda: gauge("refused", "overloads") == 3)
