"""The options of a counterfactual."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked
from mpecblp.spec.conduct import Conduct, conduct_of, integrations
from mpecblp.spec.declarations import profit_weights


def _mergers(name: str, value: Any) -> tuple[tuple[Any, ...], ...]:
    groups = list(value) if isinstance(value, list | tuple) else None
    if groups and not any(isinstance(group, list | tuple) for group in groups):
        groups = [groups]
    if groups is None or not all(isinstance(g, list | tuple) and len(g) > 1 for g in groups):
        raise checks.wrong(name, "a list of two or more firms, or a list of such lists", value)
    return tuple(map(tuple, groups))


@dataclass(frozen=True, kw_only=True, eq=False)
class Changes(Checked):
    """The options of `Fit.counterfactual`, and the keys of a model file's [counterfactual]."""

    merge: Sequence[Any] = ()
    ownership: Any = None
    costs: Any = None
    cost_factor: Any = 1.0
    unit_tax: Any = 0.0
    ad_valorem_tax: Any = 0.0
    fixed_prices: Any = False
    xi: Any = None
    constant_costs: bool = False
    conduct: Any = None
    observed_conduct: Any = None
    integrate: Sequence[Any] = ()
    start_prices: Any = None
    failures: str = "raise"

    _checks: ClassVar[Mapping[str, Check]] = {
        "merge": _mergers,
        "ownership": profit_weights,
        "constant_costs": checks.flag,
        **dict.fromkeys(("conduct", "observed_conduct"), conduct_of),
        "integrate": integrations,
        "failures": checks.one_of(("raise", "skip")),
    }

    @property
    def texts(self) -> list[str]:
        """All that may name a column."""
        by_row = [self.costs, self.cost_factor, self.unit_tax, self.ad_valorem_tax]
        by_row += [self.fixed_prices, self.xi, self.start_prices]
        found = [value for value in by_row if isinstance(value, str)]
        for series in (value for value in by_row if isinstance(value, pd.Series)):
            found += [name for name in series.index.names if isinstance(name, str)]
        for conduct in (self.conduct, self.observed_conduct):
            if conduct is not None and isinstance(conduct.retailer, str):
                found.append(conduct.retailer)
        return found

    def conducts(self, declared: Conduct) -> tuple[Conduct, Conduct]:
        """Before and after."""
        before = self.observed_conduct or declared
        after = self.conduct or before
        if self.integrate and not after.retailer:
            raise InputError(
                "`integrate` joins manufacturers and retailers, so it needs two tiers: give "
                "observed_conduct=Conduct(retailer=...), or declare them in `Supply`."
            )
        return before, replace(after, integrated=(*after.integrated, *self.integrate))
