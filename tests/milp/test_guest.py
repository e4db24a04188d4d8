"""The library inside someone else's program: signals, processes and output."""

import os
import select
import signal
import subprocess
import sys
import textwrap

PRELUDE = """
import multiprocessing, os, signal, sys, threading, time
from hz_engine.milp import MILPProblem
from hz_engine.testing.conformance import hard_problem
backend = sys.argv[1]
easy = MILPProblem([[2, 4]], 3, 9, 0, 9, True, [1, 3])
"""


def run(code, backend, folder):
    script = folder / "guest.py"
    script.write_text(PRELUDE + textwrap.dedent(code))
    done = subprocess.run(
        [sys.executable, script, backend], capture_output=True, text=True, timeout=100
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_ctrl_c_raises_on_the_main_thread_and_reaches_it_from_others(backend, tmp_path):
    code = """
    signal.signal(signal.SIGINT, signal.default_int_handler)
    def interrupted(work):
        timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
        timer.start()
        try:
            work()
        except KeyboardInterrupt:
            timer.join()
            print("interrupted", flush=True)

    easy.solve(backend)
    with hard_problem().load(backend) as session:
        interrupted(session.solve)
        while any(thread.name == "hz-solver" for thread in threading.enumerate()):
            time.sleep(0.01)  # Hours, unless the solver really stopped.
        print(session.solve(upper=0).status, flush=True)
    threading.Thread(target=hard_problem().solve, args=[backend], daemon=True).start()
    interrupted(lambda: [time.sleep(0.05) for _ in range(400)])
    os._exit(0)
    """
    assert run(code, backend, tmp_path) == "interrupted\ninfeasible\ninterrupted\n"


def test_forked_and_spawned_workers_solve_after_the_parent_has(backend, tmp_path):
    code = """
    if __name__ == "__main__":
        for threads in 2, 1:
            easy.solve(backend, threads=threads)
            easy.relaxed().solve(backend, threads=threads)
        for method in "fork", "spawn":
            with multiprocessing.get_context(method).Pool(1) as pool:
                print(pool.apply(easy.solve, [backend], {"threads": 2}).objective)
                print(pool.apply(easy.relaxed().solve, [backend]).objective)
        print(easy.solve(backend).objective)
    """
    assert run(code, backend, tmp_path).split() == ["2.0", "1.5", "2.0", "1.5", "2.0"]


def test_importing_loads_no_solver():
    code = "import sys, hz_engine.milp; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "hz_engine.milp.problem" in modules
    assert not {"highspy", "pyscipopt", "gurobipy", "mip", "hz_backends"} & set(modules)


def test_cbc_worker_ends_when_its_parent_is_killed():
    # The worker inherits a pipe, whose end of file shows that it is gone.
    reader, writer = os.pipe()
    code = f"""
import functools, subprocess
subprocess.Popen = functools.partial(subprocess.Popen, pass_fds=[{writer}])
easy.solve(backend)
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGKILL)).start()
hard_problem().solve(backend)
"""
    done = subprocess.run([sys.executable, "-c", PRELUDE + code, "cbc"], pass_fds=[writer])
    os.close(writer)
    with os.fdopen(reader, "rb") as pipe:
        assert select.select([pipe], [], [], 60)[0]
        assert (done.returncode, pipe.read()) == (-signal.SIGKILL, b"")


def test_highs_works_beside_a_pool_of_another_size(tmp_path):
    code = """
    import highspy
    own = highspy.Highs()
    own.silent()
    own.setOptionValue("threads", 2)
    own.minimize(own.addVariable())
    print(easy.relaxed().solve(backend).objective)
    """
    assert run(code, "highs", tmp_path) == "1.5\n"
