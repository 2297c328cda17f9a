"""A real Dask cluster on loopback gives the serial numbers, also when a worker is killed."""

import logging
import os
import signal

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import TRUTH, World, quietly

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
    original, calls = getattr(owner, name), []
    client.wait_for_workers(2)

    def method(*arguments):
        calls.append(None)
        if len(calls) == call:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
        return original(*arguments)

    monkeypatch.setattr(owner, name, method)
    return calls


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
