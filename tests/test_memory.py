"""The memory guard: the limits that it sees, and what it refuses before allocating."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import psutil
import pytest
from support import products

import mpecblp as blp
from mpecblp import control_groups, memory

MB = 10**6
V1 = {"memory.limit_in_bytes": 90 * MB, "memory.usage_in_bytes": 50 * MB}
V2 = {"memory.max": 90 * MB, "memory.current": 50 * MB}


@pytest.mark.parametrize(
    ("membership", "folders", "left"),
    [
        (
            "0::/a/b/c",
            {"a": V2, "a/b": {"memory.max": 70 * MB}, "a/b/c": {"memory.max": "max"}},
            40,
        ),
        ("0::/a/b", {"a": V2, "a/b": {"memory.max": 30 * MB}, "other": {"memory.max": 1}}, 30),
        ("0::/", {".": V2 | {"memory.stat": "anon 5\ninactive_file 20000000"}}, 60),
        ("0::/a", {"unified/a": V2}, 40),
        ("0::/a", {"a": V2 | {"memory.current": 95 * MB}}, 0),
        (
            "5:cpu:/x\n4:memory:/a/b",
            {"memory/a": V1, "memory/a/b": {"memory.limit_in_bytes": 2**63}},
            40,
        ),
        (
            "4:cpu,memory:/docker/1",
            {"memory": V1 | {"memory.stat": "total_active_file 10000000"}},
            50,
        ),
        ("4:memory:/", {"memory": V1 | {"memory.stat": "hierarchical_memory_limit 60000000"}}, 10),
    ],
)
def test_control_groups(tmp_path, monkeypatch, membership, folders, left):
    (tmp_path / "cgroup").write_text(membership + "\n")
    for folder, files in folders.items():
        (tmp_path / "fs" / folder).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (tmp_path / "fs" / folder / name).write_text(f"{content}\n")
    monkeypatch.setattr(control_groups, "_CGROUPS", tmp_path / "fs")
    monkeypatch.setattr(control_groups, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_memory() == left * MB


def test_the_user_can_say_what_is_free(monkeypatch):
    monkeypatch.setenv("MPECBLP_MEMORY_GB", "0.5")
    with pytest.raises(blp.InputError, match=r"0\.50 GB is free .*MPECBLP_MEMORY_GB"):
        memory.require_memory(1e8, "This", "")
    monkeypatch.setenv("MPECBLP_MEMORY_GB", "4000")
    assert memory.available_memory() == 4e12
    monkeypatch.setenv("MPECBLP_MEMORY_GB", "16G")
    with pytest.raises(blp.InputError, match="such as 16, not '16G'"):
        memory.available_memory()


@pytest.mark.parametrize("cores", [1, 4])
def test_a_slurm_job(monkeypatch, cores):
    granted = psutil.Process().memory_info().rss // 2**20 + 200
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # all of the node
    assert memory.available_memory() > 300 * MB
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", str(cores))
    monkeypatch.setenv(f"SLURM_MEM_PER_{'NODE' if cores == 1 else 'CPU'}", str(granted // cores))
    assert memory.available_memory() == pytest.approx(200 * 2**20, rel=0.1)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_ulimit():
    program = """
import psutil, resource
from mpecblp.memory import available_memory
used = psutil.Process().memory_info()
for kind, limit in (resource.RLIMIT_AS, used.vms + 4e8), (resource.RLIMIT_DATA, used.data + 2e8):
    resource.setrlimit(kind, (int(limit), resource.getrlimit(kind)[1]))
    print(available_memory())
"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout
    assert list(map(int, said.split())) == pytest.approx([4e8, 2e8], rel=0.05)


@pytest.fixture(scope="module")
def data():
    rng, row = np.random.default_rng(0), np.arange(40_000)
    found = pd.DataFrame({"t": row // 8, "j": row % 8, "f": row % 2, "store": row // 8 % 800})
    found[["p", "w", "x", "y", "z"]] = rng.random((len(found), 5))
    return found.assign(s=rng.uniform(0.01, 0.1, len(found)))


PEOPLE = pd.DataFrame({"d": np.linspace(0, 1, 5000)})
TASTES = {"random": "x", "demographics": {"x": "d"}}


@pytest.mark.parametrize(
    ("demand", "more", "message"),
    [
        ({"linear": "p + C(store)"}, {}, "demand equation, with 801 terms.*`absorb`"),
        ({"instruments": "C(store)"}, {}, "with 2 terms and 800 instruments"),
        ({"instruments": "polynomial(9, w, x, y, z)"}, {}, "711 instruments"),
        ({"random": "C(store)"}, {"agents": blp.Agents(size=2)}, "matrix of 800 terms"),
        ({}, {"supply": blp.Supply("C(store)")}, "supply equation"),
        ({"random": "x"}, {"agents": blp.Agents(rule="halton", size=9000)}, "45,000,000 draws"),
        (TASTES, {"agents": blp.Agents(PEOPLE, rule="halton")}, "25,000,000 agents"),
        (TASTES, {"agents": blp.Agents(PEOPLE, size=4096)}, "20,480,000 agents"),
    ],
)
def test_what_does_not_fit_is_refused_before_it_is_built(data, monkeypatch, demand, more, message):
    monkeypatch.setattr(memory, "available_memory", lambda: 200 * MB)
    demand = blp.Demand(**{"linear": "p"} | demand)
    blp.Model(products(data[:80]), blp.Demand("p", random="x"))  # so that imports are not counted
    tracemalloc.start()
    with pytest.raises(blp.InputError, match=message) as caught:
        blp.Model(products(data), demand, **more)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "0.20 GB is free" in str(caught.value)
    assert peak < 50 * MB


def test_the_predictors_of_optimal_instruments_must_fit(data, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 200 * MB)
    model = blp.Model(products(data), blp.Demand("p", instruments="w"))
    with pytest.raises(blp.InputError, match=r"`optimal_instruments`, with .* 801 instruments"):
        model.fit(optimal_instruments=["C(store)"])
