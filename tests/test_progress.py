"""The progress line, on a stream of the kind that a notebook has."""

import io
import itertools
import sys

import pytest
from support import World, quietly

from mpecblp.runtime import Progress

Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


def test_the_time_left_follows_the_pace_since_a_resumed_count_began(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    monkeypatch.setattr(sys, "stderr", stream := Notebook())
    progress = Progress()
    for done, now[0] in ((40, 50.0), (50, 80.0)):
        progress.count(done, 100, "runs")
    progress.clear()
    *_, line, blank, end = stream.getvalue().split("\r")
    assert line == "[80 s] ##########.......... 50 of 100 runs, about 2 min left"
    assert (blank, end) == (" " * len(line), "")


@pytest.mark.thorough
def test_starts_draws_and_chains_show_in_a_notebook_and_not_in_a_file(monkeypatch):
    model = World(markets=4).model()
    monkeypatch.setattr("time.monotonic", itertools.count().__next__)
    shown = []
    for stream in (Notebook(), io.StringIO()):
        monkeypatch.setattr(sys, "stderr", stream)
        with quietly():
            fit = model.fit(method="nfxp", steps=1, starts=3)
            fit.bootstrap(lambda each: each.params, draws=4)
            model.sample(draws=8, chains=1, sampler="random_walk")
        shown.append(stream.getvalue())
    assert all(text in shown[0] for text in ("3 of 3 starts", "4 of 4 draws", "12 of 12 sweeps"))
    assert not shown[1]
