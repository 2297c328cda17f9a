"""Whether the agents who can buy each product are enough to give all products their shares.

They are if and only if every set of products has less share than its buyers have weight (Hall's
condition). A maximum flow from products to agents finds a set that has not.
"""

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.data.markets import Markets
from mpecblp.errors import InputError, listed

_WHOLE = 2**30  # a market's weight, in the whole numbers that the flow takes


def _oversold(offered: Mask, weights: Array, shares: Array) -> Mask:
    """Some products whose shares together need more buyers than they have, or none.

    `offered` is J × I, `weights` I and `shares` J.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    patterns, kind = np.unique(offered, axis=1, return_inverse=True)
    masses = np.bincount(kind.ravel(), weights).clip(0)
    count = len(shares)
    source = count + len(masses)
    sink = source + 1
    products, kinds = np.nonzero(patterns)
    scale = _WHOLE / masses.sum()
    tails = [np.full(count, source), products, count + np.arange(len(masses))]
    heads = [np.arange(count), count + kinds, np.full(len(masses), sink)]
    # The shares are rounded up, since one that takes every buyer needs an infinite δ too.
    limits = [scale * shares + 2, np.full(len(kinds), _WHOLE + 2), scale * masses]
    edges = np.concatenate(tails).astype(np.int32), np.concatenate(heads).astype(np.int32)
    capacity = sparse.csr_array((np.concatenate(limits).astype(np.int32), edges), (sink + 1,) * 2)
    unused = sparse.csr_array(capacity - maximum_flow(capacity, source, sink).flow > 0)
    reached = breadth_first_order(unused, source, return_predecessors=False)
    return np.isin(np.arange(count), reached)


def refuse_oversold(markets: Markets, shares: Array) -> None:
    for batch in markets.batches if markets.design.has_availability else ():
        offered = np.exp(markets.pair_inputs(batch)["log_available"]) > 0  # T × J × I
        weights = markets.population.stack(batch.markets, batch.agents, [-1])[0]  # T × 1 × I
        own = batch.stack(shares)  # T × J × 1
        # Where each product can sell to all of its buyers alike, no flow is needed.
        bought = (offered * own / (offered * weights).sum(axis=2, keepdims=True)).sum(axis=1)
        for t in np.flatnonzero((bought >= 1).any(axis=1)):
            short = _oversold(offered[t], weights[t, 0], own[t, :, 0])
            if not short.any():
                continue
            rows = np.zeros(len(shares), dtype=bool)
            rows[batch.single(int(t)).rows] = short
            buyers = weights[t, 0, offered[t, short].any(axis=0)].sum()
            market = listed(markets.ids.labels[batch.markets[[t]]])
            raise InputError(
                f"Too few agents can buy the products in {markets.table.where(rows)} of "
                f"{markets.table.name} (market {market}). Together they have a share of "
                f"{shares[rows].sum():.4g}, and their buyers a weight of {buyers:.4g}. Check "
                "`available` and the agents' weights."
            )
