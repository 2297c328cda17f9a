"""The counterfactuals that a trial tries: a merger, and many changes at once."""

import numpy as np
import pandas as pd

from random_models.features import stream
from random_models.plain_gmm import dummies

MARKETS = 6  # the first few take part


def merger(case):
    """The arguments of `counterfactual`. Firm 1 joins firm 0, whose profit weights stay."""
    return {"merge": [0, 1], "ownership": case.ownership}


def merged(data):
    return data.assign(firm=data["firm"].replace(1, 0))


def compound(trial):
    """Changed data with exit, entry, taxes and more, and the arguments of `counterfactual`.

    The columns `quality` and `cost` are what NumPy expects of each row.
    """
    rng, features = stream(trial.features.seed, "changes"), trial.features
    observed = trial.data.assign(quality=trial.quality, cost=trial.costs)
    rows = observed[observed["market"] < MARKETS]
    rows = rows[rows["market"].duplicated() | (rows["market"] > 2)].copy()  # three exits
    rows["x"] += 0.3 * (rng.random(len(rows)) < 0.3)
    rows["w"] += (dearer := 0.2 * (rng.random(len(rows)) < 0.3))
    shift = dearer * trial.params.get("gamma[w]", 0)
    rows["cost"] = rows["cost"] * np.exp(shift) if features.costs == "log" else rows["cost"] + shift
    entrants = _entrants(trial, observed)
    rows = pd.concat([rows, entrants]).sample(frac=1, random_state=features.seed)
    limits = {"duty": (-0.1, 0.3), "rate": (0, 0.2), "saving": (0.9, 1.05)}
    rows = rows.assign(**{name: rng.uniform(*span, len(rows)) for name, span in limits.items()})
    rows["capped"] = (rng.random(len(rows)) < 0.2) & rows["prices"].notna()
    rows["prices"] *= np.where(rows["capped"], 1.1, 1)
    # A column, a Series in another order and an array: each way to give a value by row.
    arguments = {"unit_tax": "duty", "ad_valorem_tax": rows["rate"].sort_index()}
    arguments |= {"cost_factor": rows["saving"].to_numpy(), "fixed_prices": "capped"}
    arguments |= {"costs": entrants["cost"]} if len(entrants) else {}
    return rows, arguments | merger(trial.case)


def _entrants(trial, observed):
    """Products that enter two markets from elsewhere, with ξ = 0, under a new firm."""
    entrants = []
    for t in (2, 3):
        present = observed.loc[observed["market"] == t, "product"]
        absent = observed[~observed["product"].isin(present)]
        entrants.append(absent[:1].assign(market=t, firm=9, cost=2.5, prices=np.nan, shares=np.nan))
    found = pd.concat(entrants)
    found.index = len(observed) + np.arange(len(found))
    both = pd.concat([observed, found])
    levels, new = np.split(dummies(both, trial.features.absorbed[0]), [len(observed)])
    effects = new @ np.linalg.lstsq(levels, trial.quality)[0] if levels.size else 0
    return found.assign(quality=effects + trial.params.get("beta[1]", 0))
