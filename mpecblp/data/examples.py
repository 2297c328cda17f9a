"""The classic data sets, found in the folder of the installed pyblp package."""

import importlib.util
from pathlib import Path

from mpecblp.errors import InputError, nearest

PREFIX = "example:"
FROM_PYBLP = (
    "nevo_products",
    "nevo_agents",
    "blp_products",
    "blp_agents",
    "petrin_products",
    "petrin_agents",
)
SIMULATED = (
    "dube_fox_su_products",
    "dube_fox_su_agents",
    "vincent_products",
    "bayesian_products",
    "durable_products",
)


def example_path(source: str) -> Path:
    name = source.removeprefix(PREFIX).removesuffix(".csv")
    if name not in FROM_PYBLP:
        raise InputError(
            f"There is no example file {name!r}. {nearest(name, FROM_PYBLP + SIMULATED)}"
        )
    found = importlib.util.find_spec("pyblp")  # located, not imported
    if found is None or found.origin is None:
        raise InputError(f'{source} comes with pyblp: pip install "mpecblp[examples]"')
    return Path(found.origin).parent / "data" / f"{name}.csv"
