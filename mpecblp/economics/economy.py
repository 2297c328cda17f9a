"""A model without its data: all that a graph needs in order to be built."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import ClassVar, Self, TypeVar, cast

import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.purchases import Purchase
from mpecblp.economics.remainders import Beyond, Removal
from mpecblp.economics.tastes import Kind, Tastes
from mpecblp.errors import InputError
from mpecblp.graphs.cells import (
    ONE,
    Cell,
    Derivative,
    Groups,
    Nests,
    Pool,
    Weighed,
    add,
    derivatives,
    gradients,
)
from mpecblp.graphs.graph import Graph
from mpecblp.graphs.matrix import Matrix
from mpecblp.kernels.choice import resolved

_K = TypeVar("_K")
_R = TypeVar("_R")


@dataclass(frozen=True)
class Choice:
    """What a choice model says about each agent."""

    probabilities: Cell  # J × I
    outside: Cell  # 1 × I: the probability of buying nothing
    inclusive_value: Matrix  # 1 × I: the expected utility of the best choice


@dataclass(frozen=True)
class Shifted:
    """The same at nearby mean utilities, without derivatives."""

    probabilities: Matrix
    outside: Matrix
    shares: Matrix


@dataclass(frozen=True)
class Domain:
    """Where a choice model's own parameters lie: from `lower` up to a `wall` where it fails."""

    lower: float = -np.inf
    upper: float = np.inf  # the bound of a search, short of the wall
    wall: float = np.inf
    scale: float = 1.0  # the change in utility that a change of one counts as
    start: tuple[float, float] = (-np.inf, np.inf)  # the range of an automatic start
    scattered: tuple[float, float] = (-1.0, 1.0)  # and of random ones

    def contains(self, values: Array) -> bool:
        return bool(((values >= self.lower) & (values < self.wall)).all())


@dataclass(frozen=True)
class Level:
    """Groups of products that agree in `columns`, with a parameter, or one `by_group`."""

    columns: tuple[str, ...]
    label: str
    by_group: bool = False


@dataclass(frozen=True)
class ChoiceModel(ABC):
    """How utilities become probabilities. Each of its `levels` gives a graph nests and a ρ."""

    levels: tuple[Level, ...] = ()

    name: ClassVar[str]
    domain: ClassVar[Domain] = Domain()
    is_logit: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """What is known of one `choose` is not inherited by another."""
        if "choose" in vars(cls):
            for name in {
                "is_logit",
                "shifted",
                "from_outside",
                "regressors",
                "second_choices",
            } - vars(cls).keys():
                setattr(cls, name, vars(ChoiceModel)[name])

    @abstractmethod
    def choose(self, market: Market, utility: Cell) -> Choice: ...

    def shifted(self, market: Market, shift: Matrix) -> Shifted:
        """The choice at δ + shift. A model may save the `exp` by rescaling `market.choice`."""
        moved = self.choose(market, market.whole_utility + Cell(shift))
        inside = moved.probabilities
        return Shifted(inside.value, moved.outside.value, market.integral(inside))

    def from_outside(self, market: Market) -> Cell:
        """−∂P₀_i/∂V_ji. A model may state it in a form that stays exact as P₀ vanishes."""
        found = gradients(market.choice.probabilities, [market.utility])[0]
        assert found is not None
        return found

    def second_choices(self, market: Market, removal: Removal) -> list[tuple[Beyond, Cell]] | None:
        """P(j first, k second) = weight_j · P_k, for the k in each region. None if not known."""
        return None

    def offered(self, market: Market, log_availability: Cell) -> Cell:
        """What a product's partial availability adds to its utility."""
        return log_availability

    def damping(self, market: Market) -> Matrix:
        """What makes δ ← δ − damping ∘ log(s/S) a contraction."""
        return Matrix.of(1.0)

    def tolerance(self, rho: Array) -> float:
        """What an error in log shares counts as, at these values of the model's parameters."""
        return 1.0

    def regressors(self, shares: Array, totals: Sequence[Array]) -> list[Array] | None:
        """Without random tastes δ = log(s/s₀) − Σ ρ · regressor, with one for each level.

        `totals` has the share of each row's group, by level. None if there is no such inversion.
        """
        return None


@dataclass(frozen=True)
class Game(ABC):
    """How prices are set."""

    weighs_rivals: bool = False  # by the parameter "rivals"

    @abstractmethod
    def marginal_profit(self, market: Market) -> Cell:
        """Q plus a term that is linear in `market.markup`. Its integral is zero in equilibrium."""

    def densely(self, market: Market) -> Cell:
        """The same, where J × J arrays are allowed."""
        return self.marginal_profit(market)


@dataclass(frozen=True)
class Outcome:
    """One number a product that the moments weigh and sum: a `Direct` or an `Integral`."""


@dataclass(frozen=True)
class Local:
    """A value, with the derivatives that are not zero, by the blocks of unknowns."""

    value: Matrix
    slopes: Mapping[int, Matrix | None]  # None is one
    bends: Mapping[tuple[int, int], Matrix] = field(default_factory=dict)  # the later block first


@dataclass(frozen=True)
class Direct(Outcome):
    """A function of each product's own unknowns. Unchanged, it is the mean utility."""

    def of(self, market: Market) -> Local:
        return Local(market.input("delta", "J1"), {0: None})


@dataclass(frozen=True)
class Integral(Outcome, ABC):
    """A weighted sum over agents."""

    @abstractmethod
    def integrand(self, market: Market) -> Cell: ...


@dataclass(frozen=True)
class Economy:
    """The P parameters θ of the market equations, and the models that they enter.

    Parameter p moves direction `direction[p]`, one of K. A direction is a characteristic with a
    coefficient from some distribution, one that is "paired" with a variable of each agent and
    product, a "slope" (a linear term that involves the price, whose β enters the pricing
    conditions), a parameter "rho" of the choice model, or one of "conduct".
    """

    direction: tuple[int, ...]
    kinds: tuple[Kind, ...]
    priced: tuple[bool, ...]  # whether each direction's characteristic involves the price
    choice: ChoiceModel
    game: Game
    nests: tuple[tuple[int, tuple[int, ...]], ...] = ()  # by level: the most groups, its directions
    unknowns: tuple[str, ...] = ("delta",)  # then "markup" and "elasticity", one value a product
    outcomes: tuple[Outcome, ...] = (Direct(),)
    pairs: tuple[tuple[int, ...], ...] = ()  # by variable of agent and product: its directions
    availability: bool = False
    purchase: Purchase = field(default_factory=Purchase)
    estimated: tuple[tuple[str, int], ...] = ()  # the game's parameters in θ, with their directions

    @property
    def is_plain(self) -> bool:
        """Whether it is logit demand alone, for which two forms are simplified by hand."""
        alike = not self.pairs and not self.availability
        return alike and self.choice.is_logit and len(self.unknowns) == len(self.outcomes) == 1


def _second_choices(removal: Removal, market: Market) -> list[tuple[Beyond, Cell]]:
    if (found := market.economy.choice.second_choices(market, removal)) is None:
        raise InputError(f"Second choices are not known for {market.economy.choice.name}.")
    return found


def _parameter(name: str, market: Market) -> Cell:
    k = dict(market.economy.estimated).get(name)
    return Cell(market.input(name, "11") if k is None else market.tastes.sums.row(k))


class Market(Graph):
    """What choice models, conducts and outcomes build on: one market's utilities and choices."""

    def __init__(
        self, economy: Economy, sizes: Mapping[str, int] | None = None, kernels: str = "numpy"
    ) -> None:
        exact = {"P": len(economy.direction), "K": len(economy.kinds)}
        exact |= {f"H{level}": count for level, (count, _) in enumerate(economy.nests)}
        exact |= {f"K{k}": k for k in range(2, len(economy.kinds))}  # for some of the directions
        super().__init__({**(sizes or {}), **exact}, kernels)
        self.economy, self.shape = economy, (self.size("J"), self.size("I"))
        self.x = self.input("x", "JK")  # the characteristics that tastes multiply
        self.w = self.input("weights", "1I")
        self.everything = Pool(self.shape)
        self._shared: dict[object, object] = {}
        for axis in ("F", *(f"M{e}" for e in range(len(economy.outcomes)))):
            self.size(axis)  # now, so that a tape does not depend on what was built before it

    def __reduce__(self) -> tuple[object, ...]:
        return type(self).of, (self.economy, self.kernels)

    @classmethod
    def of(cls, economy: Economy, kernels: str = "auto") -> Self:
        """The graph for an economy, built once however many fits use it."""
        return cls.built(economy, resolved(kernels))

    @classmethod
    @lru_cache(maxsize=64)
    def built(cls, economy: Economy, kernels: str) -> Self:
        return cls(economy, None, kernels)

    def resized(self, sizes: Mapping[str, int]) -> Self:
        return type(self)(self.economy, sizes)

    def integral(self, cell: Cell) -> Matrix:
        """The weighted sum over agents, J × 1."""
        return cell.value.spread(*self.shape) @ self.w.T

    @cached_property
    def tastes(self) -> Tastes:
        theta, draws = self.input("theta", "P1"), self.input("draws", "PI")
        return Tastes(self.economy.direction, self.economy.kinds, theta, draws)

    def split(self, x: Matrix) -> list[Matrix]:
        """J × K loadings as those that stand alone, then those of each paired variable."""
        columns = range(len(self.economy.kinds))
        masks = [np.isin(columns, own)[None] * 1.0 for own in self.economy.pairs]
        return [x * mask for mask in (1.0 - sum(masks), *masks)] if masks else [x]

    def leaves(self, x: Matrix, linear: Matrix | None) -> list[Cell]:
        """Each part of x times the coefficients. The first has the `linear` terms too."""
        first, *paired = (part @ self.tastes.b for part in self.split(x))
        return [Cell(first if linear is None else first + linear), *map(Cell, paired)]

    def joined(self, leaves: Sequence[Cell]) -> Cell:
        paired = (Cell(self.input(f"pair{d}", "JI")) * leaf for d, leaf in enumerate(leaves[1:]))
        return add([leaves[0], *paired])

    @cached_property
    def utilities(self) -> list[Cell]:
        return self.leaves(self.x, self.input("delta", "J1"))

    @property
    def utility(self) -> Cell:
        """The part of utility that holds δ, and so moves one for one with the whole."""
        return self.utilities[0]

    @cached_property
    def whole_utility(self) -> Cell:
        whole = self.joined(self.utilities)
        if not self.economy.availability:
            return whole
        return whole + self.economy.choice.offered(self, Cell(self.input("log_available", "JI")))

    @cached_property
    def nests(self) -> list[Nests]:
        """By level of the choice model."""
        found, levels = list[Nests](), self.economy.choice.levels
        for n, level in enumerate(levels):
            inside = n > 0 and set(levels[n - 1].columns) <= set(level.columns)
            members = self.indicators(f"nests{n}", ("J", f"H{n}"))
            found.append(Nests(self.shape, members, found[-1] if inside else None))
        return found

    @cached_property
    def rho(self) -> list[Cell]:
        """By level, the parameter that applies to each product."""
        levels = range(len(self.economy.nests))
        return [Cell(self.input(f"x_rho{n}", "JK") @ self.tastes.sums) for n in levels]

    @cached_property
    def choice(self) -> Choice:
        choice = self.economy.choice.choose(self, self.whole_utility)
        self.keep("probabilities", choice.probabilities.value)
        self.keep("outside", choice.outside.value)
        return choice

    @cached_property
    def substitution(self) -> Derivative:
        """∂P_ji/∂V_ki."""
        found = derivatives([self.choice.probabilities], {self.utility: ONE}, self.everything)[0]
        assert found is not None
        return found

    @cached_property
    def slopes(self) -> list[Cell]:
        in_theta = len(self.economy.unknowns) > 1  # as the price's β then is
        linear = None if in_theta else self.input("linear_slope", "J1")
        return self.leaves(self.input("x_slope", "JK"), linear)

    @cached_property
    def slope(self) -> Cell:
        """∂V_ji/∂p_j, or the response to another variable whose derivatives are given instead."""
        economy = self.economy
        is_paired = any(economy.priced[k] for own in economy.pairs for k in own)
        return (
            self.joined(self.slopes) if is_paired or len(economy.unknowns) == 1 else self.slopes[0]
        )

    @cached_property
    def slope_change(self) -> Cell:
        """∂²V_ji/∂p_j²."""
        linear = None if len(self.economy.unknowns) > 1 else self.input("linear_bend", "J1")
        return self.joined(self.leaves(self.input("x_bend", "JK"), linear))

    def shared(self, build: Callable[[_K, Market], _R], key: _K) -> _R:
        """Cells that several outcomes use, built once so that the chain rule meets them once."""
        if (build, key) not in self._shared:
            self._shared[build, key] = build(key, self)
        return cast(_R, self._shared[build, key])

    def second_choices(self, removal: Removal) -> list[tuple[Beyond, Cell]]:
        """As the choice model gives them."""
        return self.shared(_second_choices, removal)

    def removed(self, removal: Removal) -> Pool | None:
        """The products that go with each first choice, unless it goes alone."""
        if removal.groups is None:
            return None
        return Groups(
            self.shape, self.indicators(f"groups{removal.groups}", ("J", f"G{removal.groups}"))
        )

    @cached_property
    def price(self) -> Cell:
        return Cell(self.input("price", "J1"))

    @cached_property
    def units(self) -> Cell:
        """What a buyer of each product takes of it."""
        return self.economy.purchase.units(self.price)

    @cached_property
    def bought(self) -> Cell:
        """Q_ji, the units that an agent is expected to buy."""
        return self.units * self.choice.probabilities

    @cached_property
    def fewer_units(self) -> Cell | None:
        """∂Q_ji/∂p_j at given probabilities, unless that is zero."""
        if not (elasticity := self.economy.purchase.elasticity):
            return None
        return Cell(Matrix.of(elasticity)) * self.price.reciprocal() * self.bought

    def parameter(self, name: str) -> Cell:
        """One of the game's: a part of θ if it is estimated, and otherwise an input."""
        return self.shared(_parameter, name)

    @cached_property
    def markup(self) -> Cell:
        """Price less marginal cost."""
        return Cell(self.input("markup", "J1"))

    @cached_property
    def owners(self) -> Pool:
        """The sum over the products whose profits count for each price, with their weights."""
        weights, firms = self.input("profit_weights", "JF"), self.indicators("firms", "JF")
        between = (firms.T @ weights) / firms.column_sums().T.at_least(1.0)
        return Weighed(self.shape, firms, between, weights, firms)
