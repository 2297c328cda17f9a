"""The benchmark's likelihoods: their maximum beside GMM, and the samplers beside each other."""

import shutil
import subprocess
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mpecblp as blp
from mpecblp.analysis.designs import dube_fox_su
from mpecblp.api.posterior import Posterior
from mpecblp.inference import mixing
from mpecblp.spec.model_file import read_model_file

TERMS = ["d1", "d2", "d3", "x"]
RUNS = {
    "HMC, by default": {},
    "HMC, as in the file": {"draws": 1000},
    "Random walk, by default": {"sampler": "random_walk"},
    "Random walk, long": {"sampler": "random_walk", "draws": 20_000, "warmup": 4000},
}
SWEEPS = 1500
BAYESM = f"""
library(bayesm)
data <- read.csv("data.csv")
start <- scan("start.txt", quiet = TRUE)
settings <- list(R = {SWEEPS}, H = 256, nprint = 0, s = 0.25, initial_theta_bar = start[1:4],
                 initial_tau_sq = start[5], initial_r = start[6:15],
                 cand_cov = as.matrix(read.table("proposal.txt")))
set.seed(0)
took <- system.time(found <- rbayesBLP(
    Data = list(X = as.matrix(data[, 1:4]), share = data$share, J = 3), Mcmc = settings))
write.table(t(rbind(found$thetabardraw, found$Sigmadraw)), "draws.txt",
            row.names = FALSE, col.names = FALSE)
write(took[["elapsed"]], "seconds.txt")
"""


def maximum_likelihood() -> Iterator[list[str]]:
    """On 50 markets of 25 products and 200 agents. The fastest of five fits counts."""
    made = dube_fox_su(agents=200)
    model = blp.Model(made.products, made.demand, made.agents)
    warnings.simplefilter("ignore", blp.ModelWarning)
    for kernels in ("native", "numpy"):
        for method in (blp.MPEC, blp.NFXP):
            row = [method.__name__, kernels]
            for starts in (1, "auto"):
                options = {"method": method(kernels=kernels), "starts": starts}
                gmm, ours = (
                    min(timeit.repeat(partial(fit, **options), number=1, repeat=5))
                    for fit in (model.fit, model.fit_likelihood)
                )
                row += [f"{ours:.2f}", f"{ours / gmm:.1f}"]
            yield row


def _bayesm(posterior: Posterior) -> tuple[float, float] | None:
    """Its seconds and least effective size, from our posterior mean and with our proposal."""
    if not shutil.which("Rscript"):
        return None
    draws = posterior.draws
    below = [f"sigma[{b},{a}]" for k, a in enumerate(TERMS) for b in TERMS[k + 1 :]]
    given = draws[[*(f"beta[{x}]" for x in TERMS), "var[xi]"]]
    values = np.hstack([given, np.log(draws[[f"sigma[{x}]" for x in TERMS]]), draws[below]])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data = posterior.data.sort_values(["market", "product"])
        data[[*TERMS, "share"]].to_csv(folder / "data.csv", index=False)
        np.savetxt(folder / "start.txt", values.mean(axis=0))
        # Its Metropolis step holds the means and the variance of ξ.
        np.savetxt(folder / "proposal.txt", np.linalg.inv(np.linalg.inv(np.cov(values.T))[5:, 5:]))
        (folder / "run.R").write_text(BAYESM)
        if subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True).returncode:
            return None
        chains, seconds = np.loadtxt(folder / "draws.txt").T, np.loadtxt(folder / "seconds.txt")
    return float(seconds), min(mixing.effective_size(chain[None]) for chain in chains)


def samplers() -> Iterator[list[str]]:
    """On models/bayesian.toml. Seconds are those of all four chains together, on one core."""
    model = blp.Model(*read_model_file(Path(__file__).parents[1] / "models/bayesian.toml").parts())
    warnings.simplefilter("ignore", blp.ModelWarning)
    found, rows = {}, {}
    for name, options in RUNS.items():
        began = time.process_time()
        found[name] = posterior = model.sample(**options)
        seconds, table = time.process_time() - began, posterior.table
        first = found["HMC, by default"].table
        errors = np.sqrt(sum(each["sd"] ** 2 / each["ess"] for each in (table, first)))
        rows[name] = {
            "draws": len(posterior.draws),
            "seconds": seconds,
            "ess": table["ess"].min(),
            "r_hat": table["r_hat"].max(),
            "divergences": sum(posterior.diagnostics["divergences"]),
            "gap": ((table["mean"] - first["mean"]).abs() / errors).max(),
        }
    if theirs := _bayesm(found["HMC, by default"]):
        rows["bayesm"] = {"draws": SWEEPS, "seconds": theirs[0], "ess": theirs[1]}
    table = pd.DataFrame(rows).T
    table.insert(3, "rate", rate := table["ess"] / table["seconds"])
    table.insert(4, "ratio", rate / rate["Random walk, by default"])
    patterns = "{:,.0f}", "{:.0f}", "{:,.0f}", "{:.2f}", "{:.1f}", "{:.3f}", "{:.0f}", "{:.1f}"
    for name, row in table.iterrows():
        cells = ("" if np.isnan(x) else p.format(x) for p, x in zip(patterns, row, strict=True))
        yield [str(name), *cells]
