"""Compare pwqr's executor with the standard one, at its default size and at its best."""

import argparse
import asyncio
import statistics
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from loads import LOADS, Call, Load, empty

import pwqr

Make = Callable[[], ThreadPoolExecutor]
PEERS: dict[str, Make] = {"default": ThreadPoolExecutor, "pwqr": pwqr.ThreadPoolExecutor}


def batch(make: Make, call: Call, calls: int) -> tuple[float, int]:
    """Calls a second through a new executor, and its threads. Starting those is timed too."""
    before = threading.active_count()
    with make() as executor:
        began = time.perf_counter()
        for _ in executor.map(call, range(calls)):
            pass
        return calls / (time.perf_counter() - began), threading.active_count() - before


def compare(name: str, load: Load, rounds: int) -> None:
    makers = PEERS | {str(size): partial(ThreadPoolExecutor, size) for size in load.sizes}
    with load.prepare() as call:
        runs = [
            {who: batch(make, call, load.calls) for who, make in makers.items()}
            for _ in range(rounds)
        ]
    rates = {who: statistics.median(run[who][0] for run in runs) for who in makers}
    ours, threads = rates.pop("pwqr"), max(run["pwqr"][1] for run in runs)
    best = max(rates, key=rates.__getitem__)
    print(
        f"{name}: calls a second: default {rates['default']:,.0f},"
        f" best size ({best}) {rates[best]:,.0f}, pwqr {ours:,.0f} on at most {threads} threads;"
        f" {ours / rates['default']:.2f} of the default, {ours / rates[best]:.2f} of the best"
    )


def round_trip(make: Make, calls: int = 10_000) -> float:
    """Microseconds to submit one empty call and get its result."""
    with make() as executor:
        began = time.perf_counter()
        for number in range(calls):
            executor.submit(empty, number).result()
        return (time.perf_counter() - began) / calls * 1e6


async def beside_hang(make: Make) -> float:
    """The most ms that a healthy `to_thread` call takes, from the moment that 1,000 others hang."""
    asyncio.get_running_loop().set_default_executor(make())
    recovery, longest = threading.Event(), 0.0
    hung = asyncio.gather(*(asyncio.to_thread(recovery.wait) for _ in range(1_000)))
    await asyncio.sleep(0)
    end = time.perf_counter() + 3
    while (began := time.perf_counter()) < end:
        await asyncio.wait([asyncio.create_task(asyncio.to_thread(empty, 0))], timeout=3)
        longest = max(longest, time.perf_counter() - began)
        await asyncio.sleep(0.01)
    recovery.set()
    await hung
    return longest * 1e3


def main() -> None:
    names = [*LOADS, "round-trip", "hang"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", nargs="*", default=names, help=f"any of {', '.join(names)}")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each executor")
    options = parser.parse_args()
    if unknown := set(options.loads) - set(names):
        parser.error(f"no such load: {', '.join(sorted(unknown))}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    rounds = range(options.rounds)
    for name in options.loads:
        if name == "round-trip":
            runs = [{who: round_trip(make) for who, make in PEERS.items()} for _ in rounds]
            times = (f"{who} {statistics.median(run[who] for run in runs):.1f}" for who in PEERS)
            print(f"{name}: microseconds:", ", ".join(times))
        elif name == "hang":
            runs = [
                {who: asyncio.run(beside_hang(it)) for who, it in PEERS.items()} for _ in rounds
            ]
            times = (f"{who} {max(run[who] for run in runs):,.1f}" for who in PEERS)
            print(f"{name}: slowest healthy call in ms, given up after 3,000:", ", ".join(times))
        else:
            compare(name, LOADS[name], options.rounds)


if __name__ == "__main__":
    main()
