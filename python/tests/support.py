"""What the tests share. Deadlines only turn a hang into a failure, so they are generous."""

import os
import shutil
import subprocess
import sys
import textwrap
import threading
import time

import pytest

PATIENCE = 60


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


class Crowd:
    """A context manager that counts the most threads inside it at once."""

    def __init__(self):
        self.lock, self.now, self.peak = threading.Lock(), 0, 0

    def __enter__(self):
        with self.lock:
            self.now += 1
            self.peak = max(self.peak, self.now)

    def __exit__(self, *_):
        with self.lock:
            self.now -= 1


def start(source):
    """Start a program, which may use `pwqr`, `os`, `sys`, `threading` and `time`."""
    source = "import os, sys, threading, time, pwqr\n" + textwrap.dedent(source)
    # Python 3.12 warns of any fork in a process that has threads.
    command = [sys.executable, "-I", "-u", "-W", "ignore::DeprecationWarning", "-c", source]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)


def finish(process):
    with process:
        try:
            out, err = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    return process.returncode, out, err


def run(source):
    """The words that a program prints. It must succeed, and print no error."""
    status, out, err = finish(start(source))
    assert (status, err) == (0, "")
    return out.split()


def pwqrctl(command, pool, *args):
    """Run a command on one of this process's pools."""
    program = shutil.which("pwqrctl")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("pwqrctl is not on PATH")
    words = [program, command, str(os.getpid()), "--pool", pool, *args]
    return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE)


def gauge(pool, name):
    return int(pwqrctl("get", pool, name).stdout)
