"""A forked process fits a model, whatever the other threads of its parent were doing."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import World

import mpecblp as blp
from mpecblp import blas
from mpecblp.estimators.mpec import GMMIterate
from mpecblp.graphs import graph
from mpecblp.kernels import choice, library
from mpecblp.runtime import running
from mpecblp.solvers import ipopt_library
from mpecblp.solvers.block_solver import _Bordered

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork"),
]
NEVER = 120  # seconds, after which a wait counts as a hang
needs_compiler = pytest.mark.skipif(library.compiler() is None, reason="there is no C compiler")


def in_child(function):
    """What the function returns in a forked process."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function()))
    child.start()
    sender.close()
    try:
        assert receiver.poll(NEVER), "the child hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


@contextlib.contextmanager
def stalled(work):
    """Run `work(stall)` on another thread, which stays inside `stall()` during the block."""
    parent = os.getpid()
    arrived = threading.Event()
    released = threading.Event()

    def stall():
        if os.getpid() == parent:
            arrived.set()
            released.wait(NEVER)

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work, stall)
        try:
            assert arrived.wait(NEVER)
            yield released
        finally:
            released.set()
        future.result()


@pytest.mark.parametrize(
    "find", [lambda: graph._BUILDING, lambda: blas._CREATION, lambda: blas._hold()._lock]
)
def test_a_fork_waits_for_a_short_lock(find):
    lock = find()
    steps = []

    def hold(stall):
        with lock.held():
            stall()
            steps.append("finished")

    def take():
        with lock.held():
            return steps

    with stalled(hold) as released:
        threading.Timer(0.05, released.set).start()
        assert in_child(take) == ["finished"]


def test_a_pool_of_threads_is_not_inherited():
    with running(2) as runtime:
        meeting = threading.Barrier(2)
        runtime.map(lambda _: meeting.wait(NEVER), range(2))  # so that both threads exist
        assert in_child(lambda: runtime.map(abs, [-1, -2, -3])) == [1, 2, 3]


@pytest.mark.thorough
@pytest.mark.skipif(ipopt_library.library() is None, reason="this IPOPT has no hook")
@pytest.mark.parametrize("place", ["hook", "property"])
def test_a_fork_in_the_middle_of_another_threads_fit(place, monkeypatch):
    model = World(markets=6).model()
    expected = model.fit(steps=1, starts=1).params

    def fit_slowly(stall):
        owner, name = (_Bordered, "factor") if place == "hook" else (GMMIterate.gradient, "func")
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: stall() or original(*arguments))
        model.fit(steps=1, starts=1)

    def fit_anew():
        with ipopt_library.leaving_hsl_alone("ma27"):  # which waits for every solve of ours
            pass
        return model.fit(steps=1, starts=1).params

    with stalled(fit_slowly):
        np.testing.assert_array_equal(in_child(fit_anew), expected)


@pytest.mark.thorough
@needs_compiler
def test_a_child_compiles_what_its_parent_was_compiling(tmp_path, monkeypatch):
    monkeypatch.setenv("MPECBLP_CACHE", str(tmp_path))
    routines = choice._RuntimeLibrary(b"runtime")
    compiled = library.compiled

    def build(stall):
        monkeypatch.setattr(library, "compiled", lambda *given: stall() or compiled(*given))
        routines.built()

    def invert():
        return routines.chosen("native").inverses(np.full((1, 1, 1), 4.0)).item()

    with stalled(build):
        assert in_child(invert) == 0.25


def test_a_child_has_a_background_compiler_of_its_own():
    builder = choice._builder()
    assert in_child(lambda: choice._builder() is not builder)


ORDINARY_EXIT = """
import os, sys, threading, time
from mpecblp.kernels import library
started, allowed = sys.argv[1:]
found = []
source = "int seven(void) { return 7; }"
thread = threading.Thread(target=lambda: found.append(library.compiled(source, lambda: False)))
thread.start()
while not os.path.exists(started):
    time.sleep(0.01)
child = os.fork()
if not child:
    sys.exit()
os.waitpid(child, 0)
open(allowed, "w").close()
thread.join()
print(library.loaded(found[0]).seven())
"""


@pytest.mark.thorough
@needs_compiler
def test_a_childs_exit_leaves_the_parents_compiler_alone(tmp_path):
    started = tmp_path / "started"
    allowed = tmp_path / "allowed"
    waiting = tmp_path / "waiting"
    waiting.write_text(
        f'#!/bin/sh\ntouch {started}\nuntil [ -e {allowed} ]; do sleep 0.05; done\nexec "$@"\n'
    )
    waiting.chmod(0o700)
    environment = os.environ | {"CC": f"{waiting} {library.compiler()[0]}"}
    command = [sys.executable, "-c", ORDINARY_EXIT, started, allowed]
    assert subprocess.check_output(command, env=environment, timeout=NEVER) == b"7\n"


@pytest.mark.thorough
def test_a_dask_client_is_refused_in_a_child(monkeypatch):
    from distributed import Client

    monkeypatch.setattr("mpecblp.parallel._PATIENCE", 0.1)
    model = World(markets=6).model()

    def refusal():
        with pytest.raises(blp.InputError) as caught:
            model.fit(starts=2, executor=client)
        return str(caught.value)

    with Client(n_workers=0, host="127.0.0.1", dashboard_address=None) as client:
        assert "made before this process forked" in in_child(refusal)
