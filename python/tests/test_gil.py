"""A wait for the GIL brings in no threads, and any other wait does."""

import pytest
from support import run

# The first line keeps the bounds independent of the machine. The second makes the process's files
# in /proc root's, as a change of user does.
SIGHTED = "os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])"
BLIND = f"""{SIGHTED}
        import ctypes; ctypes.CDLL(None).prctl(4, 0, 0, 0, 0); os.getuid() or os.setuid(65534)"""

either_way = pytest.mark.parametrize("setup", [SIGHTED, BLIND], ids=["sighted", "blind"])


@either_way
def test_pure_python_brings_in_few_threads(setup):
    # Starting a thread takes the GIL, which would slow a wrong growth, so the threads come first.
    [threads] = run(f"""
        {setup}
        def spin():
            was_in_time = time.monotonic() < end
            while time.monotonic() < end:
                pass
            return was_in_time
        with pwqr.ThreadPoolExecutor() as executor:
            list(executor.map(threading.Barrier(200).wait, [50] * 200))
            time.sleep(0.5)
            end = time.monotonic() + 2
            calls = [executor.submit(spin) for _ in range(600)]
        print(sum(call.result() for call in calls))
    """)
    assert int(threads) < 100


@either_way
def test_waits_for_pythons_locks_are_blocks(setup):
    assert run(f"""
        {setup}
        barrier = threading.Barrier(100)
        with pwqr.ThreadPoolExecutor() as executor:
            print(len(set(executor.map(barrier.wait, [50] * 100))))
    """) == ["100"]


def test_calls_that_hog_the_gil_do_not_shut_out_another_kind():
    assert run("""
        stop = []
        def spin():
            while not stop:
                pass
        with pwqr.ThreadPoolExecutor() as executor:
            calls = [executor.submit(spin) for _ in range(600)]
            executor.submit(stop.append, 1)
        print(len(stop))
    """) == ["1"]
