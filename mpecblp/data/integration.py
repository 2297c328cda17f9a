"""Nodes and weights for integrating over independent standard normal tastes."""

import itertools
import math
import warnings

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mpecblp.arrays import Array, Indices
from mpecblp.errors import InputError
from mpecblp.memory import require_memory
from mpecblp.spec.declarations import Agents

DEFAULT_SIZES = {"gauss_hermite": 7, "sparse_grid": 5}
DEFAULT_DRAWS = 256
MAX_QUADRATURE_NODES = 50_000
MAX_DRAWS = 1_000_000  # in one market
MAX_TOTAL_DRAWS = 200_000_000  # numbers drawn over all markets and dimensions


def is_common(agents: Agents) -> bool:
    """Whether the rule gives every market the same nodes."""
    return agents.rule in (None, "auto", "sobol", *DEFAULT_SIZES)


def nodes(agents: Agents, markets: int, dimensions: int, factor: int) -> tuple[Array, Array]:
    """A rule's nodes (markets, or 1 if they share them, × n × dimensions) and their n weights."""
    if agents.rule in DEFAULT_SIZES:
        size = (agents.size or DEFAULT_SIZES[agents.rule]) + 2 * (factor > 1)
        points, weights = quadrature(agents.rule, size, dimensions)
        return points[None], weights
    size = (agents.size or DEFAULT_DRAWS) * factor if dimensions else 1
    counts = np.full(1 if is_common(agents) else markets, size)
    points = draws(agents, counts, dimensions)
    return points.reshape(len(counts), size, dimensions), np.full(size, 1 / size)


def draws(agents: Agents, counts: Indices, dimensions: int) -> Array:
    """Nodes for consecutive markets with the given numbers of agents, Σ counts × dimensions."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    total = int(counts.sum())
    if not dimensions:
        return np.empty((total, 0))
    if counts.max() > MAX_DRAWS or total * dimensions > MAX_TOTAL_DRAWS:
        raise InputError(
            f"{counts.max():,} draws a market in {dimensions} dimensions is too many: the limits "
            f"are {MAX_DRAWS:,} a market and {MAX_TOTAL_DRAWS:,} numbers in all. Lower `size`."
        )
    subject = f"Making {total:,} draws in {dimensions} dimensions"
    require_memory(total * (3 * dimensions + 1), subject, "Lower `size`.")
    rng = np.random.default_rng(agents.seed)
    if agents.rule == "monte_carlo":
        return rng.standard_normal((total, dimensions))
    if agents.rule == "mlhs":
        grids = [(np.arange(n)[:, None] + rng.random(dimensions)) / n for n in counts]
        uniform = np.vstack([rng.permuted(grid, axis=0) for grid in grids])
    elif agents.rule in ("halton", "scrambled_halton"):
        engine = qmc.Halton(dimensions, scramble=agents.rule != "halton", rng=rng)
        uniform = engine.fast_forward(1 + agents.burn).random(total)
    else:
        # A size that is no power of two is the user's to choose.
        with warnings.catch_warnings(action="ignore"):
            points = qmc.Sobol(dimensions, rng=rng).random(int(counts.max()))
        uniform = np.vstack([points[:n] for n in counts])
    return ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))


def quadrature(rule: str, size: int, dimensions: int) -> tuple[Array, Array]:
    """Nodes (n × dimensions) and weights that are exact for polynomials of degree 2·size − 1."""
    if not dimensions:
        return np.empty((1, 0)), np.ones(1)
    if size > 100:
        raise InputError(f"The size of a {rule!r} rule is at most 100, not {size:,}.")
    if rule == "gauss_hermite":
        _check_count(rule, size, dimensions, size**dimensions, 'rule="sparse_grid" or "sobol"')
        return _product((size,) * dimensions)
    # Smolyak's combination of small product rules; some of its weights are negative.
    excesses = range(max(size - dimensions, 0), size)
    count = sum(math.comb(q + 2 * dimensions - 1, q) for q in excesses)
    _check_count(rule, size, dimensions, count, 'rule="sobol"')
    nodes, weights = [], []
    for q in excesses:
        factor = (-1) ** (size - 1 - q) * math.comb(dimensions - 1, size - 1 - q)
        for raised in itertools.combinations_with_replacement(range(dimensions), q):
            x, w = _product(tuple(1 + raised.count(k) for k in range(dimensions)))
            nodes.append(x)
            weights.append(factor * w)
    merged, position = np.unique(np.vstack(nodes), axis=0, return_inverse=True)
    return merged, np.bincount(position.ravel(), np.concatenate(weights)).astype(float)


def _product(sizes: tuple[int, ...]) -> tuple[Array, Array]:
    nodes, weights = np.empty((1, 0)), np.ones(1)
    for size in sizes:
        x, w = hermegauss(size)
        nodes = np.column_stack([np.repeat(nodes, size, axis=0), np.tile(x + 0.0, len(nodes))])
        weights = np.outer(weights, w / w.sum()).ravel()
    return nodes, weights


def _check_count(rule: str, size: int, dimensions: int, count: int, alternative: str) -> None:
    if count > MAX_QUADRATURE_NODES:
        raise InputError(
            f"A {rule!r} rule of size {size} in {dimensions} dimensions has {count:,} nodes, and "
            f"the limit is {MAX_QUADRATURE_NODES:,}. Lower `size`, or use {alternative}."
        )
