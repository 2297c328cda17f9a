"""Whatever state the cache or the compiler is in, the answer is right."""

import contextlib
import ctypes
import json
import os
import platform
import shlex
import stat
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil
import pytest
from support import World

import mpecblp as blp
from mpecblp.economics.economy import Market
from mpecblp.estimators.system import System
from mpecblp.kernels import choice, library
from mpecblp.kernels.tape import Step, Tape, Value

X, Y = Value(0, (2, 3), True), Value(1, (2, 3), True)
TAPE = Tape((X,), (), (Step("exp", (X,), Y),), (Y,), (2, 3), 3, ())
DATA = np.arange(24.0).reshape(2, 3, 4) / 10


def exponentials(kernels):
    """As a new process would find them; and whether a kernel served."""
    choice._library_of.cache_clear()
    runner = choice.Runner(TAPE, kernels)
    np.testing.assert_allclose(runner.run([DATA], 2, [3, 4])[0], np.exp(DATA), rtol=1e-15)
    return runner.native() is not None


@pytest.fixture
def folder(tmp_path, monkeypatch):
    choice.runtime("native")
    monkeypatch.setenv("MPECBLP_CACHE", str(tmp_path))
    assert not exponentials("auto")
    assert exponentials("native")
    return tmp_path / "kernels"


@pytest.mark.thorough
def test_a_cached_kernel_is_private_and_needs_no_compiler(folder, monkeypatch):
    (file,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o700, 0o600]
    monkeypatch.setattr(library, "compiler", lambda: None)
    assert exponentials("auto")
    assert not exponentials("numpy")


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:5000], lambda b: b[:-1] + b"!"])
def test_a_damaged_file_is_passed_over_and_replaced(folder, damage):
    runner, (file,) = choice.Runner(TAPE, "native"), folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert runner.run([DATA], 2, [3, 4])[0][0, 0, 0] == 1  # it was loaded from a copy
    assert [exponentials(kernels) for kernels in ("auto", "native", "auto")] == [False, True, True]


def test_another_processor_or_release_does_not_load_it(folder, monkeypatch):
    (file,) = folder.iterdir()
    monkeypatch.setattr(library, "_origin", lambda: b"another")
    file.rename(folder / library.key_of(json.dumps(TAPE).encode()))
    assert not exponentials("auto")


def test_a_folder_that_others_can_write_is_not_trusted(folder):
    folder.chmod(0o777)
    assert not exponentials("auto")
    assert exponentials("native")


def test_a_cache_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("MPECBLP_CACHE", str(tmp_path / "file" / "below"))
    assert [exponentials(kernels) for kernels in ("native", "auto")] == [True, False]


def test_code_that_disagrees_with_numpy_is_never_used(folder, monkeypatch):
    next(folder.iterdir()).unlink()
    compiled = library.compiled
    wrong = lambda source, gently: compiled(source.replace("= exponential(", "= ("), gently)  # noqa: E731
    monkeypatch.setattr(library, "compiled", wrong)
    with pytest.raises(blp.InputError, match="disagrees with NumPy"):
        exponentials("native")
    assert not list(folder.iterdir())


def test_without_a_compiler_native_is_refused(folder, monkeypatch):
    next(folder.iterdir()).unlink()
    monkeypatch.setattr(library, "compiler", lambda: None)
    with pytest.raises(blp.InputError, match="no C compiler was found"):
        exponentials("native")


def test_no_text_of_the_user_reaches_the_compiler(monkeypatch):
    name = "x*/ evil"
    tapes, runner = [], choice.Runner.__init__
    monkeypatch.setattr(choice.Runner, "__init__", lambda *a: tapes.append(a[1]) or runner(*a))
    Market.built.cache_clear()
    data = World(markets=6).data.rename(columns={"x": name})
    products = blp.Products(data, market="t", share="s", price="p")
    demand = blp.Demand(f"`{name}` + p", instruments="z*", random=f"`{name}`")
    blp.Model(products, demand).fit(starts=1, steps=1)
    assert len(tapes) > 8
    assert not any("evil" in str(choice.Source(tape)) for tape in tapes)


SCRIPT = """
import threading, numpy as np
from mpecblp.kernels import choice
from mpecblp.kernels.tape import *
runner, data = choice.Runner({tape!r}, "auto"), np.zeros((1, 300, 300))
first = runner.native() is not None
while choice._builder().seconds < 0.3 and not first:
    runner.run([data], 1, [300, 300])
for thread in threading.enumerate()[1:]:
    thread.join()
print(first, runner.run([data], 1, [300, 300])[0].sum())
"""


@pytest.mark.thorough
def test_auto_fills_the_cache_from_two_processes_at_once(tmp_path):
    command = [sys.executable, "-c", SCRIPT.format(tape=TAPE)]
    options = {
        "env": os.environ | {"MPECBLP_CACHE": str(tmp_path)},
        "stdout": subprocess.PIPE,
        "text": True,
    }
    both = [subprocess.Popen(command, **options) for _ in range(2)]
    assert [process.communicate()[0] for process in both] == ["False 90000.0\n"] * 2
    assert len(list((tmp_path / "kernels").iterdir())) == 2  # the runtime and the tape
    assert subprocess.run(command, check=True, **options).stdout == "True 90000.0\n"


@pytest.mark.thorough
def test_the_compiler_ends_with_the_process(tmp_path):
    stalled, mark = tmp_path / "cc", tmp_path / "pid"
    stalled.write_text(f"#!/bin/sh\nsleep 60 &\necho $! > {mark}.new\nmv {mark}.new {mark}\nwait\n")
    stalled.chmod(0o700)
    script = SCRIPT.format(tape=TAPE).split("for thread")[0]
    script += f"import os, time\nwhile not os.path.exists({str(mark)!r}): time.sleep(0.01)"
    env = os.environ | {"MPECBLP_CACHE": str(tmp_path), "CC": str(stalled)}
    subprocess.run([sys.executable, "-c", script], env=env, check=True, timeout=50)
    with contextlib.suppress(psutil.NoSuchProcess):
        child, deadline = psutil.Process(int(mark.read_text())), time.monotonic() + 20
        while child.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.01)


@pytest.mark.parametrize(("name", "said"), [("false", "exit status 1"), ("no-cc", "name no-cc")])
def test_a_compiler_named_in_vain_is_reported(folder, monkeypatch, name, said):
    next(folder.iterdir()).unlink()
    monkeypatch.setenv("CC", name)
    with pytest.raises(blp.InputError, match=said):
        exponentials("native")


def test_a_compiler_that_gets_no_time_is_started_anew(tmp_path, monkeypatch):
    starved, tried = tmp_path / "nice", tmp_path / "tried"
    starved.write_text(f"#!/bin/sh\ntouch {tried}\nsleep 600\n")
    starved.chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    binary = library.compiled("int seven(void) { return 7; }", lambda: not tried.exists())
    assert tried.exists()
    assert library.loaded(binary).seven() == 7


def test_numpy_is_kept_to_in_every_part_of_the_search(monkeypatch):
    monkeypatch.setenv("MPECBLP_KERNELS", "auto")
    asked, build = [], System.__init__

    def recorded(self, problem, runtime, method=None, *more, **named):
        asked.append(method and method.kernels)
        build(self, problem, runtime, method or blp.NFXP(), *more, **named)

    model = World().model()
    monkeypatch.setattr(System, "__init__", recorded)
    model.fit(
        method=blp.NFXP(kernels="numpy"), starts=1, optimal_instruments=True, resample_agents=2
    )
    assert set(asked) == {"numpy"}


@pytest.mark.parametrize("form", ["env {quoted}", "{quoted} -pipe", "{plain} -ffast-math"])
def test_cc_is_a_command(tmp_path, monkeypatch, form):
    program = tmp_path / "my tools" / "cc"
    program.parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec {shlex.join(library.compiler())} "$@"\n')
    program.chmod(0o700)
    monkeypatch.setenv("CC", form.format(plain=program, quoted=shlex.quote(str(program))))
    binary = library.compiled("int is_nan(double x) { return x != x; }", lambda: False)
    assert library.loaded(binary).is_nan(ctypes.c_double(np.nan)) == 1


def forbid_loading(monkeypatch, folder):
    """As a file system that is mounted noexec does."""
    load = ctypes.CDLL

    def guarded(name):
        if name.startswith(str(folder)):
            raise OSError("failed to map segment from shared object")
        return load(name)

    monkeypatch.setattr(ctypes, "CDLL", guarded)


def test_a_temporary_folder_that_forbids_running_code(tmp_path, monkeypatch):
    choice.runtime("native")
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("MPECBLP_CACHE", str(tmp_path / "new" / "cache"))
    forbid_loading(monkeypatch, tmp_path / "tmp")
    assert [exponentials(kernels) for kernels in ("native", "auto")] == [True, True]
    forbid_loading(monkeypatch, tmp_path / "new")
    with pytest.raises(blp.InputError, match="Set TMPDIR or MPECBLP_CACHE"):
        exponentials("native")


def test_a_macs_key_follows_its_processor_and_not_its_name(monkeypatch):
    monkeypatch.setattr(library, "_processor", library._processor.__wrapped__)
    monkeypatch.setattr(library, "_origin", library._origin.__wrapped__)
    monkeypatch.setattr(platform, "system", lambda: "Darwin")

    def key(name, processor):
        answer = subprocess.CompletedProcess([], 1, processor)
        monkeypatch.setattr(platform, "node", lambda: name)
        monkeypatch.setattr(subprocess, "run", lambda *_, **__: answer)
        return library.key_of(b"tape")

    assert key("home", "Apple M1") == key("campus", "Apple M1") != key("home", "Apple M4")


def test_code_for_an_unknown_processor_is_not_tuned(monkeypatch):
    monkeypatch.setattr(library, "_processor", lambda: "")
    monkeypatch.setattr(library, "_TUNINGS", ("-DTUNED", ""))
    source = "#ifndef TUNED\n#define TUNED 0\n#endif\nint tuned(void) { return TUNED; }"
    assert library.loaded(library.compiled(source, lambda: False)).tuned() == 0
