"""One seed's data, its declarations, and its result."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

import mpecblp as blp

CITIES = 5
YEARS = 4
GOODS = pd.DataFrame(
    {
        "j": range(7),
        "firm": list("ABCDABC"),
        "store": ["north", "north", "south", "south", "south", "north", "north"],
        "outer": list("aaaabbb"),
        "middle": list("uuuvuuv"),
        "inner": list("mmnmmnm"),
    }
)
ENTRANT = 7  # its product id
LABELS = {"firm": dict(enumerate("ABCD", 1)), "store": {10: "north", 20: "south"}}
CODES = {label: code for labels in LABELS.values() for code, label in labels.items()}
RHOS = {
    "none": {},
    "one": {"rho": 0.4},
    "own rho": {"rho[a]": 0.45, "rho[b]": 0.25},
    "two": {"rho[outer]": 0.25, "rho[middle]": 0.5},
    "three": {"rho[outer]": 0.2, "rho[middle]": 0.35, "rho[inner]": 0.5},
}
CONDUCTS = {
    "bertrand": blp.Conduct(),
    "cournot": blp.Conduct("cournot"),
    "rivals": blp.Conduct("cournot", rivals=0.3),
    "estimated": blp.Conduct(rivals="estimate"),
    "monopoly": blp.Conduct("monopoly"),
    "competitive": blp.Conduct("competitive"),
    "one retailer": blp.Conduct(retailer=True),
    "stores": blp.Conduct(retailer="store"),
    "bargaining": blp.Conduct(retailer="store", bargaining=0.7),
    "integrated": blp.Conduct(retailer="store", integrated=[("A", "north")]),
    "integrated bargaining": blp.Conduct(
        retailer="store", bargaining=0.7, integrated=[("A", "north")]
    ),
}
RIVALS = 0.3  # where it is estimated
QUADRATURE = 3  # nodes in each dimension
SURVEYED = ["mean(income * x)", "mean(income where x > 0)"]
SECOND_CHOICES = ["mean(x * second(x))", "mean(second(inside))"]


def _product_rows(rng):
    """Each city lacks one of the last goods, and one market has a single product."""
    parts = []
    for city in range(CITIES):
        goods = GOODS.drop(len(GOODS) - 1 - city % 4)
        parts += [goods.assign(city=city, year=year) for year in range(YEARS)]
    parts[YEARS - 1] = parts[YEARS - 1].iloc[:1]
    rows = pd.concat(parts, ignore_index=True)
    rows["t"] = rows["city"] * YEARS + rows["year"]
    rows["block"] = rows["t"] // 2 * len(GOODS) + rows["j"]
    rows["size"] = rng.uniform(500, 2000, CITIES * YEARS).round()[rows["t"]]
    rows["x"] = rng.normal(size=len(rows)) * rng.uniform(0.5, 1.2, CITIES * YEARS)[rows["t"]]
    rows["w"] = rng.random(len(rows))
    rows["v"] = rng.random(len(rows))
    return rows.sample(frac=1, random_state=rng).reset_index(drop=True)


def _agent_rows(nodes, rng):
    """Six or seven in a market, which one batch pads; or three, to be crossed with nodes."""
    counts = rng.integers(6, 8, CITIES * YEARS) if nodes == "given" else np.full(CITIES * YEARS, 3)
    people = pd.DataFrame({"t": np.repeat(range(len(counts)), counts)})
    people["who"] = people.groupby("t").cumcount()
    draws = rng.normal(size=(len(people), 3)).clip(-2, 2)
    people[["income", "node0", "node1"]] = draws
    people["income"] += rng.uniform(-0.5, 0.5, len(counts))[people["t"]]
    people["mass"] = rng.uniform(0.5, 1.5, len(people))
    people["mass"] /= people.groupby("t")["mass"].transform("sum")
    return people


def _pair_rows(people, rng):
    pairs = people[["t", "who"]].merge(pd.DataFrame({"j": range(ENTRANT + 1)}), how="cross")
    pairs["distance"] = rng.gamma(2, 0.5, len(pairs))
    pairs["stocked"] = np.where(pairs["who"] < 2, 1, rng.choice([0, 0.5, 1], len(pairs)))
    return pairs


class Case:
    """`folder` takes the files. Under Stata's labels, firms and stores are named by code."""

    def __init__(self, seed, features, folder):
        self.seed = seed
        self.features = features
        self.folder = folder
        self._rng = np.random.default_rng(seed)
        self._rows = _product_rows(self._rng)
        self.people = _agent_rows(features["nodes"], self._rng)
        self.pairs = _pair_rows(self.people, self._rng)
        self.price_term = "p" if features["price"] == "linear" else "log(p)"
        self.price_label = f"beta[{self.price_term}]"
        self.conduct = CONDUCTS[features["conduct"]]
        self.weights = (
            {"C": {"D": 0.4}, "D": {"C": 0.15}} if features["owners"] == "weights" else {}
        )
        depth = {"none": 0, "two": 2, "three": 3}.get(features["nests"], 1)
        self.nests = ["outer", "middle", "inner"][:depth]
        self.random = {"none": [], "correlated": ["x", self.price_term]}.get(
            features["tastes"], ["x"]
        )
        if features["tastes"] == "lognormal":
            self.random = [self.price_term]
        self.has_distance = features["pairs"] in ("distance", "both")
        self.has_availability = features["pairs"] in ("availability", "both")
        self.has_agents = bool(self.random) or features["pairs"] != "none"

    def name(self, label):
        return CODES[label] if self.features["source"] == "stata" else label

    def spelled(self, conduct):
        pairs = [tuple(map(self.name, pair)) for pair in conduct.integrated]
        return replace(conduct, integrated=pairs)

    @cached_property
    def truth(self):
        """The parameters of demand, but for the constant."""
        tastes = self.features["tastes"]
        price = self.price_term
        slope = {"linear": -2.0, "log": -5.0, "expenditure": -4.0}[self.features["price"]]
        found = {"beta[x]": 0.6, self.price_label: slope} | RHOS[self.features["nests"]]
        if tastes == "lognormal":
            found[self.price_label] = np.log(-slope)
        found |= {f"sigma[{term}]": 0.6 if term == "x" else 0.15 for term in self.random}
        if tastes == "correlated":
            found[f"sigma[{price},x]"] = 0.08
        if self.random:
            found["pi[x,income]"] = 0.4
        if tastes == "demographic":
            found[f"pi[{price},income]"] = 0.15
        if self.has_distance:
            found["pi[1,distance]"] = -0.5
        return found

    def _products(self, data):
        weights = {
            self.name(firm): {self.name(other): weight for other, weight in row.items()}
            for firm, row in self.weights.items()
        }
        return blp.Products(
            data,
            market="t",
            quantity="q",
            market_size="size",
            price="p",
            product="j",
            firm="firm",
            cluster="block",
            period="year",
            series=["city"],
            ownership=weights or None,
        )

    def _demand(self, errors):
        tastes = self.features["tastes"]
        demographics = {"x": "income"} if self.random else {}
        if tastes == "demographic":
            demographics[self.price_term] = "income"
        if self.has_distance:
            demographics["1"] = "distance"
        distributions = {
            "lognormal": {self.price_term: "-lognormal"},
            "logit-normal": {"x": "logit-normal"},
        }
        instruments = ["w", "v", "I(x^2)", "I(w * x)", "I(v * x)", "I(w^2)", "sum_rivals(w, x)"]
        instruments += ["gh_quadratic(x, w)"]
        instruments += ["sum_nest(w)"] if self.nests else []
        constant = "0 + " if errors == "differenced" else ""
        return blp.Demand(
            f"{constant}x + {self.price_term}",
            instruments=instruments,
            absorb="j" if errors == "absorbed" else (),
            moments=errors if errors in ("innovations", "differenced") else "levels",
            random=self.random,
            demographics=demographics,
            correlated=tastes == "correlated",
            distributions=distributions.get(tastes, {}),
            nest=self.nests or None,
            rho_by_nest=self.features["nests"] == "own rho",
            expenditure=self.features["price"] == "expenditure",
        )

    def _agents(self):
        if not self.has_agents:
            return None
        options = {
            "given": {"nodes": ["node0", "node1"][: len(self.random)]},
            "quadrature": {"rule": "gauss_hermite", "size": QUADRATURE},
            "auto": {"rule": "auto"},
        }[self.features["nodes"]]
        if self.features["pairs"] != "none":
            options |= {"agent": "who", "by_product": self.pairs}
        if self.has_availability:
            options |= {"available": "stocked"}
        return blp.Agents(self.people, weight="mass", **options)

    def _supply(self):
        kind = self.features["supply"]
        if kind == "none":
            return None
        return blp.Supply(
            "w + v + log(q)" if kind == "scale" else "w + v",
            instruments=["x", "sum_rivals(x, w)", "sum_own_firm(x)"],
            costs="log" if kind == "log" else "linear",
            covariance_instruments="1" if kind == "covariance" else (),
            moments="innovations" if kind == "innovations" else "levels",
            conduct=self.spelled(self.conduct),
        )

    def _stored(self, frame):
        """A frame as this case's source holds it."""
        if self.features["source"] == "frame":
            return frame
        path = self.folder / f"products.{self.features['source'].replace('stata', 'dta')}"
        if path.suffix == ".csv":
            frame.to_csv(path, index=False)
        else:
            coded = frame.assign(**{column: frame[column].map(CODES) for column in LABELS})
            coded.to_stata(path, write_index=False, value_labels=LABELS)
        return path

    @cached_property
    def data(self):
        """With the true `cost`, and the prices and sales of its equilibrium."""
        rows = self._rows
        noise = self._rng.normal(size=(2, len(rows)))
        rows = rows.assign(
            cost=1 + rows["w"] + 0.3 * rows["v"] + 0.05 * noise[0], xi=0.1 * noise[1]
        )
        conduct = self.spelled(self.conduct)
        if conduct.rivals == "estimate":
            conduct = replace(conduct, rivals=RIVALS)
        parts = self._products(self._stored(rows)), self._demand("levels"), self._agents()
        params = self.truth | {"beta[1]": 2.5}
        found = blp.simulate(*parts, params=params, xi="xi", costs="cost", conduct=conduct)
        return rows.assign(p=found["p"].to_numpy(), q=found["q"].to_numpy())

    @property
    def moments(self):
        kind = self.features["survey"]
        if kind in ("none", "first"):
            return SURVEYED if kind == "first" else []
        by_agent = SURVEYED[:1] if self.has_agents else []
        return by_agent + SECOND_CHOICES

    def _surveys(self):
        kind = self.features["survey"]
        if kind == "none":
            return []
        parts = self._products(self._stored(self.data)), self._demand("levels"), self._agents()
        true = blp.Model(*parts).evaluate(self.truth)
        design = blp.Survey("buyers", size=2000, where="inside")
        records = true.simulate_survey(design, second=True, seed=self.seed)
        if kind in ("records", "scores"):
            options = {"data": records, "moments": self.moments, "optimal": kind == "scores"}
            return [blp.Survey("buyers", where="inside", **options)]
        x = self.data.set_index(["t", "j"])["x"].to_dict()
        first, second = (
            pd.Series([x.get(row, np.nan) for row in zip(records["t"], records[name], strict=True)])
            for name in ("j", "second")
        )
        income = records["income"] if self.has_agents else 0 * first
        values = [income * first, income[first > 0], first * second.fillna(0), second.notna()]
        observed = dict(zip(SURVEYED + SECOND_CHOICES, map(np.mean, values), strict=True))
        return [replace(design, moments={text: observed[text] for text in self.moments})]

    def result(self):
        """The fit or the posterior. Every search starts at the truth, to be quick."""
        estimator = self.features["estimator"]
        products = self._products(self._stored(self.data))
        parts = products, self._demand(self.features["errors"]), self._agents()
        if estimator == "calibration":
            return self._calibrated(parts)
        model = blp.Model(*parts, self._supply(), self._surveys())
        start = self.truth | (
            {"conduct[rivals]": RIVALS} if "conduct[rivals]" in model.labels else {}
        )
        start |= {label: 0.0 for label in model.labels if label.startswith("phi")}
        fixed = self._fixed(start)
        if estimator == "likelihood":
            return model.fit_likelihood(method="nfxp", start=start, fixed=fixed, starts=1)
        if estimator == "posterior":
            return model.sample(draws=10, warmup=10, chains=1, start=start, sampler="random_walk")
        if estimator == "given":
            return model.evaluate(start, covariance=self.features["covariance"])
        options = {
            "nfxp": {"steps": 1},
            "mpec": {"method": "mpec"},
            "continuous": {"steps": "continuous"},
            "optimal instruments": {"optimal_instruments": True, "steps": 1},
            "restricted": {"method": "mpec", "steps": 1, "restrictions": "beta[x] == 0.6"},
        }
        options = {"method": "nfxp", "covariance": self.features["covariance"]} | options[estimator]
        if self.features["slow call"] == "robust_interval":  # or it scans the whole line
            options["bounds"] = {
                self.price_label: tuple(start[self.price_label] + np.array([-1, 1]) / 4)
            }
        return model.fit(start=start, fixed=fixed, starts=1, **options)

    def _fixed(self, start):
        """All σ, π, ρ and φ but one, which so few markets can settle in a few steps."""
        labels = [label for label in start if label.startswith(("sigma", "pi", "rho", "phi"))]
        needs_taste = self.features["survey"] == "scores"
        eligible = [label for label in labels if not (needs_taste and label.startswith("phi"))]
        free = eligible[self.seed % len(eligible)] if eligible else None
        return {label: start[label] for label in labels if label != free}

    def _calibrated(self, parts):
        """To the true mean markup, or where there is none to an elasticity."""
        target = f"mean(markup) == {(1 - self.data['cost'] / self.data['p']).mean():.14f}"
        if self.conduct.kind == "competitive":
            target = "mean(own_elasticity) == -4"
        fixed = {label: x for label, x in self.truth.items() if label != self.price_label}
        return blp.calibrate(
            *parts, targets=target, fixed=fixed, conduct=self.spelled(self.conduct)
        )
