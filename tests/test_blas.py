import json
import os
import subprocess
import sys
import threading

import pytest
import threadpoolctl
from support import NEEDS_CYIPOPT, ROOT

from mpecblp import control_groups, runtime
from mpecblp.runtime import default_threads, running

# Counts are read from each mapped library itself, and not through the code under test.
FRESH = """
import ctypes, json
from support import NEEDS_CYIPOPT, World
import mpecblp as blp
from mpecblp.estimators.mpec import GMMIterate

def libraries():
    paths = {line.split()[-1] for line in open("/proc/self/maps") if "openblas" in line}
    for path in sorted(paths):
        library = ctypes.CDLL(path)
        for pattern in ("openblas_%s", "scipy_openblas_%s", "scipy_openblas_%s64_"):
            name = pattern % "{}_num_threads"
            if hasattr(library, name.format("get")):
                yield path, library[name.format("get")], library[name.format("set")]
                break

def counts():
    return {path: get() for path, get, _ in libraries()}

model, hessian, during = World(markets=6).model(), GMMIterate.hessian, []
GMMIterate.hessian = lambda *arguments: during.append(counts()) or hessian(*arguments)
model.fit(steps=1, starts=1)
for _, _, put in libraries():
    put(3)
before = counts()
model.fit(steps=1, starts=1, method=blp.MPEC(solver="cyipopt"))
print(json.dumps([before, during, counts()]))
"""


def counts():
    found = threadpoolctl.threadpool_info()
    return [each["num_threads"] for each in found if each["user_api"] == "blas"]


@pytest.mark.thorough
@NEEDS_CYIPOPT
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_every_blas_is_held_from_the_first_fit_and_restored():
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", FRESH], env=environment)
    before, during, after = json.loads(printed)
    assert [count for path, count in before.items() if "casadi" in path] == [3]
    assert {count for each in during for count in each.values()} == {1}
    assert before.items() <= after.items()


def test_overlapping_computations_share_the_hold():
    with running(1):
        pass
    entered, leave = threading.Event(), threading.Event()

    def other():
        with running(1):
            entered.set()
            leave.wait()

    with threadpoolctl.threadpool_limits(3, "blas"):
        before, thread = counts(), threading.Thread(target=other)
        with running(1):
            thread.start()
            entered.wait()
        meanwhile = counts()
        leave.set()
        thread.join()
        assert (set(meanwhile), counts(), max(before)) == ({1}, before, 3)
        with pytest.raises(ZeroDivisionError), running(2):
            raise ZeroDivisionError
        assert counts() == before


def test_a_nested_openmp_setting_counts(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1,4")
    assert default_threads() == 1


@pytest.mark.parametrize(
    ("slurm", "files", "threads"),
    [
        ("", {"a/b/cpu.max": "max 100000", "cpu/cpu.cfs_quota_us": "-1"}, 64),
        ("6", {}, 6),
        ("6", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("", {"cpu/c/cpu.cfs_quota_us": "50000", "cpu/c/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_threads_keep_to_a_job_or_a_container(tmp_path, monkeypatch, slurm, files, threads):
    for name, content in (files | {"cgroup": "3:cpu,cpuacct:/c\n0::/a/b"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(control_groups, "_CGROUPS", tmp_path)
    monkeypatch.setattr(control_groups, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(runtime, "_quotas", runtime._quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    assert default_threads() == threads
