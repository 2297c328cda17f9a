"""Berry–Levinsohn–Pakes demand estimation by MPEC and NFXP.

Declare `Products`, `Demand`, and perhaps `Agents`, `Supply` and a `Survey`. A `Model` checks them
against the data, and its `Fit` has the estimates, tests, elasticities and counterfactuals.

Examples
--------
Nevo's cereals, which come with `pip install "mpecblp[examples]"`. The examples in every other
`help()` use the names that this one makes.

>>> import numpy as np, pandas as pd, mpecblp as blp
>>> products = blp.Products("example:nevo_products", market="market_ids", share="shares",
...                         price="prices", product="product_ids", firm="firm_ids")
>>> both = ["income", "age"]
>>> demand = blp.Demand("0 + prices", instruments="demand_instruments*", absorb="product_ids",
...                     random=["1", "prices", "sugar", "mushy"],
...                     demographics={"1": both, "prices": ["income", "income_squared", "child"],
...                                   "sugar": both, "mushy": both})
>>> agents = blp.Agents("example:nevo_agents", weight="weights", nodes="nodes*")
>>> model = blp.Model(products, demand, agents)
>>> fit = model.fit(steps=1)
>>> print(f"{fit.params['beta[prices]']:.1f}")
-62.7
>>> after = fit.counterfactual(merge=[1, 2])  # which warns that prices jump in one market

A small model of simulated data serves the slower methods.

>>> small = blp.Model(
...     blp.Products("example:vincent_products", market="market", share="s", price="p"),
...     blp.Demand("x1 + p", instruments=["w*", "gh_quadratic(x1)"], random="x1"),
...     blp.Agents(rule="gauss_hermite", size=5))
"""

from mpecblp.analysis.designs import simulate
from mpecblp.analysis.durables import simulate_dynamic
from mpecblp.api.calibration import calibrate
from mpecblp.api.dynamic import DynamicModel
from mpecblp.api.fit import Fit
from mpecblp.api.loading import load
from mpecblp.api.model import Model
from mpecblp.errors import ConvergenceError, InputError, ModelWarning
from mpecblp.printing import spell_on_standard_streams as _spell_on_standard_streams
from mpecblp.reporting.estimates import table
from mpecblp.spec.conduct import Conduct
from mpecblp.spec.declarations import Agents, Demand, Products, Supply
from mpecblp.spec.methods import MPEC, NFXP
from mpecblp.spec.survey import Survey

__version__ = "0.2.0"

_spell_on_standard_streams()

__all__ = [
    "MPEC",
    "NFXP",
    "Agents",
    "Conduct",
    "ConvergenceError",
    "Demand",
    "DynamicModel",
    "Fit",
    "InputError",
    "Model",
    "ModelWarning",
    "Products",
    "Supply",
    "Survey",
    "calibrate",
    "load",
    "simulate",
    "simulate_dynamic",
    "table",
]
