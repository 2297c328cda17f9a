"""The shape of a model without its data: all that a graph needs in order to be built."""

from dataclasses import dataclass

LOGNORMAL_SIGN = {"lognormal": 1.0, "-lognormal": -1.0}


@dataclass(frozen=True)
class Structure:
    """How the P parameters θ of the market equations enter them.

    Parameter p moves direction `direction[p]`, one of K. A direction is a characteristic with a
    "normal", "lognormal" or "-lognormal" coefficient, a "slope" (a linear term that involves the
    price, whose β enters the pricing conditions) or a nesting parameter "rho".
    """

    direction: tuple[int, ...]
    kinds: tuple[str, ...]
    priced: tuple[bool, ...]  # whether each direction's characteristic involves the price
    nests: int = 0  # the most nests in any market
    unknowns: tuple[str, ...] = ("delta",)  # then "markup" and "elasticity", one value a product
    costs: str | None = None  # "linear" or "log" when there are supply moments
