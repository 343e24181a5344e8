"""Starting, forking, exiting and Ctrl-C, each in a process of its own."""

import signal

import pytest
from support import finish, run, start


def test_threads_start_with_the_first_call_and_end_with_the_executor():
    assert run("""
        count = lambda: len(os.listdir("/proc/self/task"))
        with pwqr.ThreadPoolExecutor() as executor:
            print(count(), executor.submit(count).result() > 1)
        while count() > 1:
            time.sleep(0.01)
    """) == ["1", "True"]


@pytest.mark.parametrize("ending", ["pass", "executor.shutdown(wait=False)", "del executor"])
def test_exit_runs_every_call_before_atexit_functions(ending):
    assert run(f"""
        import atexit
        done = []
        def late():
            print(len(done))
            try:
                pwqr.ThreadPoolExecutor().submit(int)
            except RuntimeError as error:
                print(error)
        def call():
            time.sleep(0.01)
            done.append(1)
        atexit.register(late)
        executor = pwqr.ThreadPoolExecutor(limits={{call: 2}})
        for _ in range(40):
            executor.submit(call)
        {ending}
    """) == ["40", *["cannot", "schedule", "new", "futures", "after", "interpreter", "shutdown"]]


@pytest.mark.parametrize(
    "wait", ["future.result()", "executor.shutdown()", "list(executor.map(hang, [1]))"]
)
def test_ctrl_c_interrupts_a_wait(wait):
    assert run(f"""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        gate = threading.Event()
        def hang(_):
            return gate.wait()
        def interrupt():
            time.sleep(0.2)
            os.kill(os.getpid(), signal.SIGINT)
        executor = pwqr.ThreadPoolExecutor()
        future = executor.submit(hang, 1)
        try:
            threading.Thread(target=interrupt).start()
            {wait}
        except KeyboardInterrupt:
            gate.set()
        executor.shutdown()
        print(future.result(0))
    """) == ["True"]


@pytest.mark.parametrize("work", ["forever()", "time.sleep(0.001)", "local.value = Lingering()"])
def test_ctrl_c_in_the_drain_at_exit_does_not_crash(work):
    process = start(f"""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def forever(sleep=time.sleep):
            while True:
                sleep(0.001)
        class Lingering:
            def __del__(self, forever=forever):
                forever()
        class SlowToFinalize:
            def __del__(self, sleep=time.sleep):
                sleep(0.3)
        def call():
            {work}
        sys.slow, local = SlowToFinalize(), threading.local()
        executor = pwqr.ThreadPoolExecutor(limits={{call: 1}})
        for _ in range(100_000 if "sleep" in "{work}" else 1):
            executor.submit(call)
        def announce_drain():
            try:
                while True:
                    executor.submit(int).result()
                    time.sleep(0.01)
            except RuntimeError:
                print("draining")
        threading.Thread(target=announce_drain, daemon=True).start()
    """)
    assert process.stdout.readline() == "draining\n"
    process.send_signal(signal.SIGINT)
    status, _, err = finish(process)
    assert "KeyboardInterrupt" in err and status in (0, -signal.SIGINT), err


def test_no_signal_is_handled_or_blocked_on_our_account():
    assert run("""
        import signal
        def masks():
            lines = open("/proc/thread-self/status").read().splitlines()
            return [line for line in lines if line.startswith(("SigBlk", "SigCgt"))]
        threading.Thread(target=int).start()  # The C library takes a signal for its first thread.
        before = masks()
        print(pwqr.ThreadPoolExecutor().submit(masks).result() == before == masks())
    """) == ["True"]


def test_a_forked_child_uses_new_and_inherited_executors_but_runs_none_of_the_parents_calls():
    assert run("""
        gate, parent = threading.Event(), os.getpid()
        executor = pwqr.ThreadPoolExecutor(1)
        executor.submit(gate.wait)
        executor.submit(lambda: print("parent" if os.getpid() == parent else "twice"))
        if os.fork() == 0:
            gate.set()
            print(pwqr.ThreadPoolExecutor().submit(str, "new").result())
            executor.submit(lambda: (time.sleep(0.1), print("inherited")))
            sys.exit()
        print(os.wait()[1])
        gate.set()
    """) == ["new", "inherited", "0", "parent"]


def test_a_call_may_fork_with_multiprocessing():
    assert run("""
        import multiprocessing
        def child():
            pwqr.ThreadPoolExecutor().submit(lambda: (time.sleep(0.1), print("child")))
        def call():
            process = multiprocessing.get_context("fork").Process(target=child)
            process.start()
            process.join()
            return process.exitcode
        print(pwqr.ThreadPoolExecutor().submit(call).result())
    """) == ["child", "0"]


def test_forks_of_a_busy_process_all_work():
    assert (
        run("""
        executor, stop = pwqr.ThreadPoolExecutor(), threading.Event()
        def churn():
            while not stop.is_set():
                with pwqr.ThreadPoolExecutor() as brief:
                    brief.submit(int)
                    list(executor.map(time.sleep, [0.001] * 20))
        thread = threading.Thread(target=churn)
        thread.start()
        for _ in range(30):
            if os.fork() == 0:
                os._exit(executor.submit(int, "7").result())
            print(os.waitstatus_to_exitcode(os.wait()[1]))
        stop.set()
        thread.join()
    """)
        == ["7"] * 30
    )


def test_a_worker_that_retires_frees_its_state():
    assert run("""
        import weakref
        os.environ["PWQR_IDLE_TIMEOUT"] = "10ms"
        local, states, barrier = threading.local(), weakref.WeakSet(), threading.Barrier(10)
        def call(_):
            local.state = threading.Event()
            states.add(local.state)
            barrier.wait()
        executor = pwqr.ThreadPoolExecutor()
        for _ in range(2):
            list(executor.map(call, range(10)))
            while len(states) > 1 or threading.active_count() > 2:
                time.sleep(0.01)
        print("retired")
    """) == ["retired"]
