"""formulaic's operators, with interactions that stop as soon as they give too many terms.

Its own power lists all nᵏ products before it removes the repeats, and sets no limit.
"""

from typing import Any

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

_MAX_PRODUCTS = 100  # that one interaction may form, for each term allowed


class TooManyTermsError(Exception):
    """Its text, if any, qualifies the count and gives the remedy."""


class CountingResolver(DefaultOperatorResolver):
    def __init__(self, most: int) -> None:
        super().__init__()
        self.most = most

    @property
    def operators(self) -> list[Any]:
        own = {":": self._interact, "*": self._cross, "**": self._power, "^": self._power}
        return [
            Operator(
                given.symbol,
                arity=2,
                precedence=given.precedence,
                associativity=given.associativity,
                to_terms=own[given.symbol],
            )
            if given.symbol in own
            else given
            for given in super().operators
        ]

    def _interact(self, left: Any, right: Any) -> Any:
        found: dict[Any, None] = {}
        for count, term in enumerate(left):
            found |= dict.fromkeys(term * other for other in right)
            if len(found) > self.most:
                raise TooManyTermsError
            if count * len(right) > _MAX_PRODUCTS * self.most:
                raise TooManyTermsError(", counting repeats. Shorten it")
        return OrderedSet(found)

    def _cross(self, left: Any, right: Any) -> Any:
        return OrderedSet([*left, *right, *self._interact(left, right)])

    def _power(self, base: Any, exponent: Any) -> Any:
        text = " + ".join(map(str, exponent))
        if not text.isdecimal() or not (power := int(text)):
            raise ValueError(f"the power must be a whole number above zero, not {text}.")
        if power > len(base) and max(len(base), 2) ** min(power, 20) > self.most:
            raise TooManyTermsError(f", counting repeats. Lower the power to {len(base)}")
        found = base
        for _ in range(power - 1):
            found = self._interact(found, base)
        return found
