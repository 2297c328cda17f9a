"""A real Dask cluster on loopback gives the serial numbers, also when workers are lost."""

import logging
import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from support import TRUTH, World, quietly

import mpecblp as blp
from mpecblp import parallel
from mpecblp.cli import main
from mpecblp.experiments.checkpoint import Checkpoint
from mpecblp.markets.engines import ClusterEngine


@pytest.fixture(scope="module")
def client():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**settings, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def model():
    return World(markets=15).model()


def killing(monkeypatch, owner, name, client, call):
    """Kill one of our workers just before the given call of a method."""

    def kill():
        psutil.Process(min(client.run(os.getpid).values())).kill()

    client.wait_for_workers(2)
    return before_call(monkeypatch, owner, name, call, kill)


def test_one_estimation_over_workers(client, model, monkeypatch):
    serial = model.fit(method="nfxp")
    calls = killing(monkeypatch, ClusterEngine, "solve", client, 3)
    spread = model.fit(method="nfxp", executor=client)
    assert len(calls) == serial.diagnostics["inversions"] > 3
    np.testing.assert_allclose(spread.params, serial.params, rtol=1e-11)
    np.testing.assert_allclose(spread.std_errors, serial.std_errors, rtol=1e-10)


@pytest.mark.thorough
def test_multistart_bootstrap_and_chains(client, model):
    serial, spread = (model.fit(steps=1, starts=4, start=TRUTH, executor=e) for e in (None, client))
    pd.testing.assert_frame_equal(spread.optima, serial.optima)
    draws = [
        serial.bootstrap(lambda f: f.own_elasticities(), draws=6, executor=e).draws
        for e in (None, client)
    ]
    pd.testing.assert_frame_equal(*draws)
    with quietly():
        pd.testing.assert_frame_equal(
            *(model.sample(draws=8, chains=2, executor=e).draws for e in (None, client))
        )


@pytest.mark.thorough
def test_the_markets_are_spread_evenly(client):
    client.wait_for_workers(2)
    cluster = parallel.Cluster(client)
    for _ in range(3):
        futures = cluster.place(["one half", "the other"])
        cluster.gather(futures)
        assert len(set(map(tuple, client.who_has(futures).values()))) == 2


@pytest.fixture
def small_client():
    """Of one worker in this process, which a test may take away."""
    settings = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    settings |= {"protocol": "tcp://", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def resize(client, workers):
    """What the workers held is lost with them."""
    for worker in list(client.cluster.workers.values()):
        client.sync(worker.close)
    client.cluster.workers.clear()
    client.cluster.worker_spec.clear()
    client.cluster.scale(workers)


def before_call(monkeypatch, owner, name, call, action):
    original = getattr(owner, name)
    calls = []

    def method(*arguments):
        calls.append(None)
        if len(calls) == call:
            action()
        return original(*arguments)

    monkeypatch.setattr(owner, name, method)
    return calls


@pytest.mark.thorough
def test_the_last_worker_is_replaced(small_client, model, monkeypatch):
    serial = model.fit(method="nfxp", starts=1)
    calls = before_call(monkeypatch, ClusterEngine, "solve", 3, lambda: resize(small_client, 1))
    spread = model.fit(method="nfxp", starts=1, executor=small_client)  # without a warning
    assert len(calls) > 3
    np.testing.assert_allclose(spread.params, serial.params, rtol=1e-11)


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "call"), [("solve", 4), ("curvature", 2), ("gather", 1)])
def test_no_worker_comes_back(small_client, model, monkeypatch, name, call):
    serial = model.fit(method="nfxp", starts=1)
    monkeypatch.setattr(parallel, "_PATIENCE", 1.0)
    before_call(monkeypatch, ClusterEngine, name, call, lambda: resize(small_client, 0))
    with pytest.warns(blp.ModelWarning, match="has no worker, so the work goes on"):
        spread = model.fit(method="nfxp", starts=1, executor=small_client)
    np.testing.assert_allclose(spread.params, serial.params, rtol=1e-11)
    np.testing.assert_allclose(spread.std_errors, serial.std_errors, rtol=1e-10)


def where_it_runs(_, task):
    return task, "Dask" in threading.current_thread().name


@pytest.mark.thorough
def test_tasks_run_here_until_a_worker_joins(small_client, monkeypatch):
    monkeypatch.setattr(parallel, "_PATIENCE", 1.0)
    resize(small_client, 0)
    results = parallel.run_tasks(parallel.Cluster(small_client), where_it_runs, None, "abcd")
    with pytest.warns(blp.ModelWarning, match="has no worker"):
        found = [next(results), next(results)]
    resize(small_client, 1)
    small_client.wait_for_workers(1)
    found += sorted(results)
    assert found == list(enumerate([("a", False), ("b", False), ("c", True), ("d", True)]))


@pytest.mark.thorough
def test_the_scheduler_is_lost(small_client, model, monkeypatch):
    serial = model.fit(method="nfxp", starts=1)
    monkeypatch.setattr(parallel, "_PATIENCE", 1.0)
    before_call(monkeypatch, ClusterEngine, "solve", 3, small_client.cluster.close)
    with pytest.warns(blp.ModelWarning, match="has no worker"):
        spread = model.fit(method="nfxp", starts=1, executor=small_client)
    np.testing.assert_allclose(spread.params, serial.params, rtol=1e-11)


@pytest.mark.thorough
def test_a_script_without_its_guard_is_told_once(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("from mpecblp.parallel import connected\nwith connected(1):\n    pass\n")
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert ended.stderr.count("Traceback") == 1
    assert 'if __name__ == "__main__":' in ended.stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_study(client, tmp_path, monkeypatch):
    def rows(name, *more):
        settings = ["--quick", "--set=replications=4", "--set=tables=1"]
        assert main(["experiment", "vincent", *settings, "--out", str(tmp_path / name), *more]) == 0
        return pd.read_csv(tmp_path / name / "rows.csv").drop(columns="seconds")

    serial = rows("serial")
    pd.testing.assert_frame_equal(rows("local", "--workers", "2"), serial)
    killing(monkeypatch, Checkpoint, "record", client, 2)
    before = set(client.run(os.getpid).values())
    pd.testing.assert_frame_equal(rows("joined", "--scheduler", client.scheduler.address), serial)
    client.wait_for_workers(2)
    after = client.run(os.getpid, on_error="ignore").values()
    assert len(before - set(after)) == 1
