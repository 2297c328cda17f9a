"""Terms of `by_product` that are built from the price, which that table cannot follow."""

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.errors import listed

_ENOUGH = 20  # steps from a product to the next dearer one, which all go one way by no chance
_EXPLAINED = 0.95  # the mean R² over agents and markets


def _moves_with(values: Array, prices: Array) -> bool:
    """Whether every agent's values rise with the price, or all fall, as p/income does.

    `values` is T × J × I, and zero where a product is not available. `prices` is T × J × 1.
    """
    order = np.argsort(prices, axis=1)
    values = np.take_along_axis(values, order, axis=1)
    is_dearer = np.diff(np.take_along_axis(prices, order, axis=1), axis=1) > 0
    counted = is_dearer & (values[:, 1:] != 0) & (values[:, :-1] != 0)
    signs = np.sign(np.diff(values, axis=1))[counted]
    return bool(counted.any(axis=2).sum() >= _ENOUGH and abs(signs.sum()) == len(signs))


def _tracks(values: Array, prices: Array) -> bool:
    """Whether the price explains nearly all of each agent's values, as of a delivered price."""
    counted = values != 0
    count = counted.sum(axis=1, keepdims=True)  # T × 1 × I

    def centred(x: Array) -> Array:
        return counted * (x - (counted * x).sum(axis=1, keepdims=True) / np.maximum(count, 1))

    x = centred(prices)
    y = centred(values)
    squares = (x * x).sum(axis=1) * (y * y).sum(axis=1)
    freedom = np.maximum(count[:, 0] - 2, 0) * (squares > 0)  # two points always lie on a line
    if freedom.max(axis=1).sum() < _ENOUGH:
        return False
    explained = (x * y).sum(axis=1) ** 2 / np.where(squares > 0, squares, 1.0)
    return bool(np.average(explained, weights=freedom) > _EXPLAINED)


def built_from_price(markets: Markets) -> list[str]:
    """The labels of those that name the price, or that follow it in the batch of most rows."""
    design = markets.design
    price = design.products.price
    if price is None or design.pairs is None or not design.paired:
        return []
    table = markets.table
    batch = max(markets.batches, key=lambda batch: len(batch.markets) * batch.products)
    inputs = markets.pair_inputs(batch)
    prices = batch.stack(table.numbers(price))
    labels = []
    for number, term in enumerate(design.paired):
        shared = filter(table.has, filter(design.pairs.holds, term.variables))
        names_price = table.position(price) in map(table.position, shared)
        values = inputs[f"pair{number}"]
        if names_price or _moves_with(values, prices) or _tracks(values, prices):
            labels.append(term.label)
    return labels


def held_price(labels: list[str]) -> str:
    return (
        f"The term {listed(labels)} of `by_product` is built from the price, but that table cannot "
        "follow a change in prices. So elasticities, markups, surplus and counterfactuals leave "
        "out the response through this term, and are wrong. Write it as the price times a "
        'demographic, such as demographics={"price": "I(1 / income)"}.'
    )
