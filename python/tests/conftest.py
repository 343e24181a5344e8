import threading

import pytest

import pwqr


@pytest.fixture
def gate():
    """An event that calls wait for."""
    return threading.Event()


@pytest.fixture
def make(gate):
    """Makes executors. Afterwards the gate opens, so that a failed test does not hang."""
    made = []

    def make(*args, **kwargs):
        made.append(pwqr.ThreadPoolExecutor(*args, **kwargs))
        return made[-1]

    yield make
    gate.set()
    for executor in made:
        executor.shutdown(cancel_futures=True)
