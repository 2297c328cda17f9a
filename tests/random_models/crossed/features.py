"""The features of a model, the pairs that are refused, and seeds that meet all other pairs."""

import itertools
from collections import Counter
from functools import cache

import numpy as np

SEEDS = 300
CHOICES = {
    "estimator": [
        *("given", "nfxp", "mpec", "continuous", "optimal instruments", "restricted"),
        *("calibration", "likelihood", "posterior"),
    ],
    "conduct": [
        *("bertrand", "cournot", "rivals", "estimated", "monopoly", "competitive"),
        *("one retailer", "stores", "bargaining", "integrated", "integrated bargaining"),
    ],
    "tastes": ["none", "normal", "demographic", "correlated", "lognormal", "logit-normal"],
    "nodes": ["given", "quadrature", "auto"],
    "nests": ["none", "one", "own rho", "two", "three"],
    "price": ["linear", "log", "expenditure"],
    "pairs": ["none", "distance", "availability", "both"],
    "survey": ["none", "first", "second", "records", "scores"],
    "supply": ["none", "linear", "log", "scale", "covariance", "innovations"],
    "errors": ["levels", "absorbed", "innovations", "differenced"],
    "owners": ["firms", "weights"],
    "covariance": ["robust", "clustered", "unadjusted"],
    "source": ["frame", "csv", "stata"],
    "result": ["live", "loaded"],
    # A seed makes one group of checks, every quick call, and one slow call.
    "checks": ["owners", "products", "costs", "conduct"],
    "slow call": [
        *("bootstrap", "check_integration", "conduct_test", "importance_sampling"),
        *("intervals", "report"),
        *("distance_test", "lm_test", "robust_test", "profile_interval", "robust_interval"),
    ],
}
LIKELIHOODS = ["likelihood", "posterior"]


def _pairs(first, values, second, others=None):
    """Without `others`, every value of the second feature but its plainest."""
    others = CHOICES[second][1:] if others is None else others
    return [frozenset({(first, a), (second, b)}) for a in values for b in others]


# No call can say these: the estimator lacks the argument, or nothing is there to take it.
UNDECLARABLE = {
    *_pairs("estimator", ["calibration"], "supply"),
    *_pairs("estimator", ["calibration"], "survey"),
    *_pairs("estimator", ["calibration", *LIKELIHOODS], "covariance"),
    *_pairs("tastes", ["none"], "nodes"),
    *_pairs("estimator", ["calibration"], "errors", ["innovations", "differenced"]),
    *_pairs("conduct", ["estimated"], "supply", ["none"]),
    *_pairs("conduct", ["estimated"], "estimator", ["calibration", *LIKELIHOODS]),
}
_LAGGED = ["innovations", "differenced"]
_NO_OPTIMAL_LAGS = "optimal_instruments.*innovations"
_REFUSALS = [
    (_pairs("errors", _LAGGED, "supply", ["covariance"]), "innovations.*covariance_instruments"),
    (_pairs("errors", ["absorbed"], "supply", ["innovations"]), "innovations.*absorb"),
    (_pairs("estimator", LIKELIHOODS, "supply"), "in place of a supply side"),
    (_pairs("estimator", LIKELIHOODS, "survey"), "cannot use surveys"),
    (_pairs("estimator", LIKELIHOODS, "errors", _LAGGED), "cannot use moments in innovations"),
    (_pairs("estimator", ["optimal instruments"], "errors", _LAGGED), _NO_OPTIMAL_LAGS),
    (_pairs("estimator", ["optimal instruments"], "supply", ["innovations"]), _NO_OPTIMAL_LAGS),
]
# What the refusal of each pair must say.
REFUSED = {pair: words for pairs, words in _REFUSALS for pair in pairs}
EVERY = 5  # one seed in so many has a refused pair, until each has had its turn


# What makes a seed slow. Their times multiply, so a seed keeps within `_BUDGET` if it can.
_COSTS = {
    ("nodes", "auto"): 2,
    **{("conduct", name): 1 for name in CHOICES["conduct"][6:]},
    **{("supply", name): 1 for name in CHOICES["supply"][1:]},
    **{("estimator", name): 1 for name in CHOICES["estimator"][2:6]},
    **{("nests", name): 1 for name in ("two", "three")},
    **{("survey", name): 1 for name in CHOICES["survey"][2:]},
    **{("slow call", name): 1 for name in ("distance_test", "lm_test", "robust_test")},
    **{("slow call", name): 2 for name in ("profile_interval", "robust_interval")},
}
_BUDGET = 2


def pairs_of(features):
    return {frozenset(pair) for pair in itertools.combinations(features.items(), 2)}


def all_pairs():
    """Every pair that can be declared."""
    found = set()
    for first, second in itertools.combinations(CHOICES, 2):
        found.update(_pairs(first, CHOICES[first], second, CHOICES[second]))
    return found - UNDECLARABLE


def refusal(features):
    """What the model's refusal must say, or None if it must work."""
    return next((REFUSED[pair] for pair in pairs_of(features) if pair in REFUSED), None)


def _cost(chosen):
    """After `evaluate` no parameter is fixed, so a call that searches has many to move."""
    searches = _COSTS.get(("slow call", chosen.get("slow call")), 0)
    is_given = chosen.get("estimator") == "given"
    return sum(_COSTS.get(item, 0) for item in chosen.items()) + is_given * searches


def _completed(chosen, met, rng):
    """Each further feature takes the value whose pairs were met least. None at a dead end."""
    chosen = dict(chosen)
    for name in rng.permutation([name for name in CHOICES if name not in chosen]).tolist():
        scores = {}
        for value in rng.permutation(CHOICES[name]).tolist():
            pairs = [frozenset({(name, value), item}) for item in chosen.items()]
            cost = _cost(chosen | {name: value})
            is_barred = any(pair in UNDECLARABLE or pair in REFUSED for pair in pairs)
            if not is_barred and _may_move_survey(chosen | {name: value}):
                novelty = sum(1 / (1 + met[pair]) ** 3 for pair in pairs)
                scores[value] = -max(cost, _BUDGET), novelty
        if not scores:
            return None
        chosen[name] = max(scores, key=scores.get)
    return {name: chosen[name] for name in CHOICES}


def _may_move_survey(chosen):
    """Whether, with the features that are still open, some parameter can move any survey."""
    if chosen.get("survey", "none") == "none" or chosen.get("tastes") != "none":
        return True
    by_nests = chosen["survey"] != "first" and chosen.get("nests") != "none"
    return by_nests or chosen.get("pairs") not in ("none", "availability")


@cache
def _table(count):
    """Each seed starts from a pair that was met least, and a few from a refused one."""
    rng = np.random.default_rng(0)
    working = sorted(all_pairs() - REFUSED.keys(), key=sorted)
    refused = sorted(REFUSED, key=sorted)
    met = Counter()
    table = []
    for seed in range(count):
        first = min((working[k] for k in rng.permutation(len(working))), key=met.__getitem__)
        turn, place = divmod(seed, EVERY)
        if place == EVERY - 1 and turn < len(refused):
            first = refused[turn]
        attempts = (_completed(sorted(first), met, rng) for _ in range(100))
        table.append(next(filter(None, attempts)))
        if first not in REFUSED:
            met.update(pairs_of(table[-1]))
    return table


def features_of(seed):
    return dict(_table(SEEDS * (1 + seed // SEEDS))[seed])
