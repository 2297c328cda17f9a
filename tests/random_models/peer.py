"""The one translation of a case, and of its parameters, to PyBLP."""

import numpy as np
import pandas as pd
import pyblp

from random_models.cases import NESTS, SUPPLY_INSTRUMENTS
from random_models.plain_demand import profit_weights

pyblp.options.verbose = False
_NAMES = {"market": "market_ids", "firm": "firm_ids", "cluster": "clustering_ids"}


def ownership_matrices(data, ownership):
    """Each market's profit weights, stacked and padded as PyBLP takes them."""
    groups = data.groupby("market").indices.values()
    found = np.full((len(data), max(map(len, groups))), np.nan)
    for at in groups:
        found[at, : len(at)] = profit_weights(data["firm"].iloc[at].tolist(), ownership)
    return found


def _formulation(terms, effects):
    # Regressing on dummies is exact, where PyBLP's default for two effects iterates.
    method = "dummy" if len(effects) > 1 else None
    absorb = " + ".join(f"C({name})" for name in effects) or None
    return pyblp.Formulation(" + ".join(terms), absorb=absorb, absorb_method=method)


class Peer:
    """PyBLP's problem, under the declared instruments or else all of those given."""

    def __init__(self, case, instruments=None):
        self.case, self.features = case, case.features
        signs = self.features.lognormal_signs
        self._linear = [term for term in self.features.terms if term not in signs]
        # PyBLP keeps a lognormal taste's mean as the effect of a constant demographic.
        self.traits = ["1"] * bool(signs) + ["income"] * self.features.demographics
        self.kinds = ["log" if term in signs else "linear" for term in self.features.random]
        self.costs, self.agents, self.columns = ["w", "v"], case.agents, self._products(instruments)
        case.extension.adapt(self)
        random = [f"I(-{t})" if signs.get(t) == -1 else t for t in self.features.random]
        formulations = [
            _formulation(self._linear, self.features.absorbed[0]),
            _formulation(["0", *random], []) if random else None,
            _formulation(self.costs, self.features.absorbed[1]) if self.features.costs else None,
        ]
        names = {"market": "market_ids", "weight": "weights", "node0": "nodes0", "node1": "nodes1"}
        self.problem = pyblp.Problem(
            formulations,
            self.columns,
            _formulation(["0", *self.traits], []) if self.traits else None,
            self.agents.rename(columns=names) if random else None,
            rc_types=self.kinds or None,
            costs_type=self.features.costs or "linear",
            add_exogenous=instruments is None,
        )

    def _products(self, instruments):
        case, data = self.case, self.case.data
        columns = {name: column.to_numpy() for name, column in data.items()}
        columns |= {theirs: columns[ours] for ours, theirs in _NAMES.items()}
        columns["ownership"] = ownership_matrices(data, case.ownership)
        if self.features.nests:
            columns["nesting_ids"] = columns["nest"]
        excluded = case.instruments + ["x"] * ("x" not in self._linear)
        instruments = instruments or [data[n].to_numpy() for n in (excluded, SUPPLY_INSTRUMENTS)]
        columns["demand_instruments"] = instruments[0]
        if self.features.costs:
            columns["supply_instruments"] = instruments[1]
        return columns

    def _place(self, label):
        """The name of PyBLP's matrix that holds a parameter, and its row and column."""
        kind, _, inside = label.removesuffix("]").partition("[")
        term, _, other = inside.partition(",")
        random = self.features.random
        if kind == "rho":
            return kind, (int(inside or 0), 0)
        if kind == "phi":
            return kind, (int(term == "omega"), int((other or term) == "omega"))
        if kind == "sigma":
            return kind, (random.index(term), random.index(other or term))
        if kind == "pi" or (kind == "beta" and term in self.features.lognormal_signs):
            return "pi", (random.index(term), self.traits.index(other or "1"))
        terms = self._linear if kind == "beta" else self.costs
        constant = [] if self.features.absorbed[kind == "gamma"] else ["1"]
        return kind, ((constant + terms).index(term), 0)

    def at(self, params, weight=None):
        """PyBLP's results at our nonlinear parameters. It estimates the linear ones itself."""
        problem, features = self.problem, self.features
        shapes = {
            "beta": (problem.K1, 1),
            "sigma": (problem.K2,) * 2,
            "pi": (problem.K2, problem.D),
        }
        shapes["rho"] = ({None: 0, "shared": 1, "own": NESTS}[features.nests], 1)
        extension = self.case.extension
        shapes["phi"] = ("phi[xi]" in params) * (1 + bool(features.costs)), 1 + bool(features.costs)
        shapes["gamma"] = (problem.K3 * (not extension.concentrated), 1)
        values = {
            k: np.full(s, np.nan if k == "beta" else 0.0) for k, s in shapes.items() if all(s)
        }
        bounds = {k: np.multiply.outer([-np.inf, np.inf], np.ones(shapes[k])) for k in values}
        for label, value in params.items():
            name, place = self._place(label)
            fixed = label in self.case.options["fixed"]
            in_pricing = features.costs and name == "beta" and "prices" in label
            if fixed or in_pricing or name not in ("beta", "gamma") or not extension.concentrated:
                values[name][place] = value or 1e-14  # to PyBLP a zero means "left out"
            if fixed:
                bounds[name][:, *place] = value
        return problem.solve(
            **values,
            **extension.options(self, params),
            **{f"{name}_bounds": tuple(limits) for name, limits in bounds.items()},
            method="1s",
            W=extension.first_weight(self) if weight is None else weight,
            W_type=features.covariance,
            se_type=features.covariance,
            center_moments=features.center,
            optimization=pyblp.Optimization("return"),
            check_optimality="gradient",
            iteration=pyblp.Iteration("squarem", {"atol": 1e-13, "max_evaluations": 50_000}),
        )

    def read(self, results, labels, suffix=""):
        """Estimates by our labels; with the suffix "_se", standard errors."""
        places = {label: self._place(label) for label in labels}
        return pd.Series(
            {k: getattr(results, name + suffix)[at] for k, (name, at) in places.items()}
        )
