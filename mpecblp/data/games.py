"""The game of economics that a declared conduct stands for."""

from mpecblp.economics.bargaining import Bargaining
from mpecblp.economics.bertrand import Bertrand
from mpecblp.economics.competitive import Competitive
from mpecblp.economics.cournot import Cournot
from mpecblp.economics.economy import Domain, Game
from mpecblp.economics.tiers import Tiers
from mpecblp.spec.conduct import Conduct

DOMAINS = {
    "rivals": Domain(0.0, 1.0, start=(0.25, 0.25), scattered=(0.0, 0.9)),
    "bargaining": Domain(0.01, 1.0, start=(0.7, 0.7), scattered=(0.3, 0.95)),
}


def game(conduct: Conduct) -> Game:
    """Monopoly is Bertrand's game with one owner."""
    weighs = bool(conduct.rivals)
    if conduct.retailer:
        crossed = bool(conduct.integrated) and conduct.retailer is not True
        return (Bargaining if "bargaining" in settings(conduct) else Tiers)(weighs, crossed)
    kinds: dict[str, type[Game]] = {"cournot": Cournot, "competitive": Competitive}
    return kinds.get(conduct.kind, Bertrand)(weighs)


def settings(conduct: Conduct) -> dict[str, float | str]:
    """The game's parameters. Competitive manufacturers are those who have no bargaining power."""
    found = {"rivals": conduct.rivals} if conduct.rivals else {}
    if conduct.retailer and (conduct.bargaining or conduct.kind == "competitive"):
        found["bargaining"] = conduct.bargaining or 1.0
    return found
