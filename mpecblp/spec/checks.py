"""Checks of argument values, shared by Python calls and model files."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from mpecblp.errors import InputError, nearest

Check = Callable[[str, Any], Any]
"""Takes an argument's name and value, and returns the value in its normal form."""


class Checked:
    """A frozen dataclass whose arguments pass through `_checks` when it is made."""

    _checks: ClassVar[Mapping[str, Check]]

    def __post_init__(self) -> None:
        owner: Any = self
        optional = {field.name for field in dataclasses.fields(owner) if field.default is None}
        for name, check in self._checks.items():
            if (value := getattr(self, name)) is not None or name not in optional:
                object.__setattr__(self, name, check(name, value))
        self._check_together()

    def _check_together(self) -> None:
        """Check the arguments that depend on each other."""


def wrong(name: str, expected: str, value: Any) -> InputError:
    shown = repr(value)
    return InputError(f"`{name}` must be {expected}, not {shown[:60]}{'...' * (len(shown) > 60)}.")


def text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise wrong(name, "text that is not empty", value)
    return value


def texts(name: str, value: Any) -> tuple[str, ...]:
    """A list of names or terms. A lone string is a list of one."""
    if value is None or isinstance(value, str):
        return () if value is None else (text(name, value),)
    if not isinstance(value, Iterable) or isinstance(value, Mapping | set | frozenset):
        raise wrong(name, "a list of names", value)
    return tuple("1" if type(item) is int and item == 1 else text(name, item) for item in value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise wrong(name, "true or false", value)
    return bool(value)


def number(name: str, value: Any) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not abs(value) < 1e300:
        raise wrong(name, "a finite number", value)
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise wrong(name, "above zero", value)
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not 0 < number(name, value) < 1:
        raise wrong(name, "between 0 and 1", value)
    return float(value)


def whole(least: int, most: int = 2**63 - 1) -> Check:
    def check(name: str, value: Any) -> int:
        if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
            raise wrong(name, f"a whole number of at least {least}", value)
        if value > most:
            raise wrong(name, f"at most {most:,}", value)
        return int(value)

    return check


def one_of(choices: Collection[str]) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"`{name}` cannot be {value!r}. {nearest(value, choices)}")
        return value

    return check


def interval(name: str, value: Any) -> tuple[float, float]:
    """A pair of bounds, where None or an infinity leaves that side open."""
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise wrong(name, "a pair (lower, upper)", value)
    low, high = (
        limit if side is None or side == limit else number(name, side)
        for side, limit in zip(value, (-math.inf, math.inf), strict=True)
    )
    if low > high:
        raise wrong(name, "a pair with the lower bound first", value)
    return low, high


def table_of(check: Check) -> Check:
    """A mapping, or a Series, whose values all pass `check`."""

    def check_all(name: str, value: Any) -> dict[Any, Any]:
        if value is not None and not hasattr(value, "items"):
            raise wrong(name, "a table of names and values", value)
        items = () if value is None else value.items()
        return {key: check(f"{name}[{key}]", item) for key, item in items}

    return check_all


def known_keys(where: str, given: Iterable[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"{where} has no key {key!r}. {nearest(key, known)}")
