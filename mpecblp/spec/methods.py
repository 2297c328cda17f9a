"""The two ways to search, and the options of a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked

KERNELS = ("auto", "numpy", "native")
_COVARIANCES = checks.one_of(("unadjusted", "robust", "clustered"))


def _solver_option(name: str, value: Any) -> str | int | float:
    if not isinstance(value, str | int | float):
        raise checks.wrong(name, "text or a number", value)
    return value


@dataclass(frozen=True, kw_only=True)
class MPEC(Checked):
    """Minimise g′Wg subject to the share equations.

    Parameters
    ----------
    solver
        "ipopt" (CasADi's), "cyipopt", "pyomo", or another of CasADi's NLP solvers.
    form
        One unknown for each of a market's "products" or "agents". "auto" takes agents where the
        model allows it and products outnumber them by more than a quarter.
    options
        The solver's own options, which go to it unchanged.
    kernels
        "numpy"; "native" for compiled code; or "auto" to compile in the background what repays.

    Examples
    --------
    >>> fit = model.fit(method=blp.MPEC(options={"max_iter": 500}), start=fit.params)
    """

    solver: str = "ipopt"
    form: str = "auto"
    options: Mapping[str, str | float] = field(default_factory=dict)
    kernels: str = "auto"

    _checks: ClassVar[Mapping[str, Check]] = {
        "kernels": checks.one_of(KERNELS),
        "solver": checks.text,
        "form": checks.one_of(("auto", "products", "agents")),
        "options": checks.table_of(_solver_option),
    }


@dataclass(frozen=True, kw_only=True)
class NFXP(Checked):
    """Search over the nonlinear parameters, and invert the shares at every trial point.

    Parameters
    ----------
    inner
        How shares are inverted: "newton", "squarem", or BLP's "contraction".
    inner_tol
        The largest error in log shares at which an inversion stops.
    outer
        The search: "trust-region", "bfgs", "bfgs-numerical" or "nelder-mead".
    outer_tol
        The scaled gradient at which the search stops; for Nelder–Mead, the objective's change.
    kernels
        "numpy"; "native" for compiled code; or "auto" to compile in the background what repays.
    inner_cap
        Stops the "contraction" after this many steps, and goes on from its last iterate, as older
        programs do. A fit that ends on such an iterate is not verified.

    Examples
    --------
    >>> fit = model.fit(method=blp.NFXP(inner="squarem"), start=fit.params)
    """

    inner: str = "newton"
    inner_tol: float = 1e-13
    outer: str = "trust-region"
    outer_tol: float = 1e-8
    kernels: str = "auto"
    inner_cap: int | None = None

    _checks: ClassVar[Mapping[str, Check]] = {
        "inner": checks.one_of(("newton", "squarem", "contraction")),
        "inner_tol": checks.positive,
        "outer": checks.one_of(("trust-region", "bfgs", "bfgs-numerical", "nelder-mead")),
        "outer_tol": checks.positive,
        "kernels": checks.one_of(KERNELS),
        "inner_cap": checks.whole(1, 10**9),
    }

    def _check_together(self) -> None:
        if self.inner_cap is not None and self.inner != "contraction":
            raise InputError(f'`inner_cap` needs inner="contraction", not "{self.inner}".')


def _method(name: str, value: Any) -> MPEC | NFXP:
    if isinstance(value, MPEC | NFXP):
        return value
    return MPEC() if checks.one_of(("mpec", "nfxp"))(name, value) == "mpec" else NFXP()


def _count_or(most: int, *words: str) -> Check:
    spelled, counted = checks.one_of(words), checks.whole(1, most)
    return lambda name, value: (spelled if isinstance(value, str) else counted)(name, value)


def restriction_list(name: str, value: Any) -> tuple[Any, ...]:
    """Texts and functions; a lone one is a list of one."""
    items = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return tuple(item if callable(item) else checks.text(name, item) for item in items)


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions(Checked):
    """The arguments of `Model.fit`, which are also the keys of a model file's [fit] table."""

    method: Any = "mpec"
    steps: int | str = 2
    weighting: Any = "robust"
    covariance: str = "robust"
    center: bool = True
    initial_update: bool = False
    dof_correction: bool = False
    start: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    starts: int | str = "auto"
    seed: int = 0
    optimal_instruments: bool | Sequence[str] = False
    optimal_rounds: int | str | None = None
    optimal_refresh: bool = False
    restrictions: Sequence[str | Callable[..., Any]] = ()
    resample_agents: int | None = None
    executor: Any = None
    threads: int | None = None

    _checks: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(
            ("center", "initial_update", "dof_correction", "optimal_refresh"), checks.flag
        ),
        **dict.fromkeys(("start", "fixed"), checks.table_of(checks.number)),
        "method": _method,
        "steps": _count_or(1000, "iterate", "continuous"),
        "optimal_rounds": _count_or(1000, "iterate"),
        "weighting": lambda n, v: _COVARIANCES(n, v) if isinstance(v, str) else v,
        "covariance": _COVARIANCES,
        "bounds": checks.table_of(checks.interval),
        "starts": _count_or(100_000, "auto"),
        "seed": checks.whole(0),
        "optimal_instruments": lambda n, v: v if isinstance(v, bool) else checks.texts(n, v),
        "restrictions": restriction_list,
        "resample_agents": checks.whole(2, 100_000),
        "threads": checks.whole(1, 1024),
    }

    @property
    def searches(self) -> int | str:
        """`starts`, once "auto" has given way to a `start` of the user's."""
        return 1 if self.starts == "auto" and self.start else self.starts


def fit_options(where: str, given: Mapping[str, Any], without: Sequence[str] = ()) -> FitOptions:
    known = [f.name for f in fields(FitOptions) if f.name not in without]
    checks.known_keys(where, given, known)
    return FitOptions(**given)
