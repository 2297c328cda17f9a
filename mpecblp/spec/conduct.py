"""How firms set their prices, as users declare it."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from mpecblp.errors import InputError
from mpecblp.spec import checks
from mpecblp.spec.checks import Check, Checked

ESTIMATE = "estimate"
_KINDS = {
    "bertrand": "Bertrand pricing",
    "cournot": "Cournot competition",
    "monopoly": "monopoly pricing",
    "competitive": "perfect competition",
}


def _weight(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value == ESTIMATE:
        return value
    if isinstance(value, str) or not 0 <= checks.number(name, value) <= 1:
        raise checks.wrong(name, f'a number from 0 to 1, or "{ESTIMATE}"', value)
    return float(value)


def integrations(name: str, value: Any) -> tuple[Any, ...]:
    """A list of firms, or of pairs of a firm and a retailer."""

    def plain(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return tuple(map(plain, item))
        return item.item() if isinstance(item, np.generic) else item

    if not isinstance(value, list | tuple):
        raise checks.wrong(name, "a list of [firm, retailer] pairs, or of firms", value)
    return tuple(map(plain, value))


@dataclass(frozen=True)
class Conduct(Checked):
    """How prices are set. Wherever one is taken, a `kind` alone will do, or a dict of arguments.

    Parameters
    ----------
    kind
        The game among the firms: "bertrand", "cournot", "monopoly" or "competitive".
    rivals
        The weight that each firm puts on every rival's profit, from 0 to 1, or "estimate".
    retailer
        Makes the firms manufacturers, who set wholesale prices before retailers set theirs. It is
        the column of each product's retailer, or True for one retailer in each market.
    bargaining
        Wholesale prices come from Nash-in-Nash bargaining, with this weight for the retailer: above
        0 and at most 1, or "estimate".
    integrated
        The [firm, retailer] pairs that are one company. With retailer=True, just the firms.

    Examples
    --------
    >>> print(fit.margins(conduct=blp.Conduct(retailer=True)).mean().round(3).to_dict())
    {'total': 0.135, 'retail': 0.098, 'wholesale': 0.036}
    """

    kind: str = "bertrand"
    _: KW_ONLY
    rivals: float | str = 0.0
    retailer: str | bool = False
    bargaining: float | str | None = None
    integrated: Sequence[Hashable | Sequence[Hashable]] = ()

    _checks: ClassVar[Mapping[str, Check]] = {
        "kind": checks.one_of(_KINDS),
        "rivals": _weight,
        "retailer": lambda n, v: v if isinstance(v, bool) else checks.text(n, v),
        "bargaining": _weight,
        "integrated": integrations,
    }

    def _check_together(self) -> None:
        if self.rivals and self.kind in ("monopoly", "competitive"):
            raise InputError(f"Under {_KINDS[self.kind]} no firm has rivals: leave `rivals` out.")
        if not self.retailer and (self.bargaining is not None or self.integrated):
            name = "integrated" if self.integrated else "bargaining"
            raise InputError(
                f"`{name}` needs `retailer`: a column, or True for one in each market."
            )
        if self.retailer and self.kind == "cournot":
            raise InputError("Manufacturers above retailers set prices, so they cannot be Cournot.")
        if self.kind == "competitive" and (self.bargaining is not None or self.integrated):
            raise InputError("Competitive manufacturers neither bargain nor integrate.")
        if self.bargaining == 0:
            raise InputError("`bargaining` must be above 0, or wholesale margins are infinite.")
        for entry in self.integrated:
            if self.retailer is True and isinstance(entry, tuple):
                raise checks.wrong("integrated", "a list of firms, as retailer=True", entry)
            if self.retailer is not True and not (isinstance(entry, tuple) and len(entry) == 2):
                raise checks.wrong("integrated", "a list of [firm, retailer] pairs", entry)

    def __str__(self) -> str:
        def weight(value: float | str) -> str:
            return "an estimated weight" if value == ESTIMATE else f"a weight of {value:g}"

        text = _KINDS[self.kind]
        if self.retailer:
            below = "one retailer" if self.retailer is True else f"retailers ({self.retailer})"
            text = f"{text} by manufacturers above {below}"
            if self.bargaining is not None:
                who = "one manufacturer" if self.kind == "monopoly" else "manufacturers"
                text = f"bargaining between {who} and {below}"
                text += f", with {weight(self.bargaining)} for the retailer"
        if self.rivals:
            text += f", with {weight(self.rivals)} on rivals' profits"
        owned = (" with ".join(map(str, x)) if isinstance(x, tuple) else x for x in self.integrated)
        return text + f", integrating {', '.join(map(str, owned))}" * bool(self.integrated)


def estimated(conduct: Conduct) -> list[str]:
    """The arguments that are parameters."""
    return [name for name in ("rivals", "bargaining") if getattr(conduct, name) == ESTIMATE]


def conduct_of(name: str, value: Any) -> Conduct:
    if isinstance(value, str):
        return Conduct(checks.one_of(_KINDS)(name, value))
    if isinstance(value, Mapping):
        checks.known_keys(f"`{name}`", value, [x.name for x in dataclasses.fields(Conduct)])
        return Conduct(**value)
    if not isinstance(value, Conduct):
        raise checks.wrong(name, 'a name such as "cournot", or Conduct(...)', value)
    return value
