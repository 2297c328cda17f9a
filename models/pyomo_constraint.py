"""Add a constraint of your own to the estimation program, through Pyomo.

Needs the `pyomo` and `examples` extras:  python models/pyomo_constraint.py
"""

import pyomo.environ as pyo

import mpecblp as blp

model = blp.Model(
    blp.Products(
        "example:nevo_products",
        market="market_ids",
        share="shares",
        price="prices",
        product="product_ids",
    ),
    blp.Demand(
        "0 + prices",
        instruments="demand_instruments*",
        absorb="product_ids",
        random="prices",
        demographics={"prices": ["income"]},
    ),
    blp.Agents("example:nevo_agents", weight="weights", nodes="nodes1"),
)
program = model.to_pyomo()

# Bound the spread of the price coefficient around its mean, from both of its sources.
sigma, pi = program.theta["sigma[prices]"], program.theta["pi[prices,income]"]
program.spread = pyo.Constraint(expr=sigma**2 + pi**2 <= 2.0**2)

# Any Pyomo solver will do: call pyo.SolverFactory("ipopt").solve(program), and leave `solve` out.
fit = model.from_pyomo(program, solve=True)
print(fit)
