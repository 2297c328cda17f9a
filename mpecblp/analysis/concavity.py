"""Whether each player's profit is concave in its own prices. A player of −1 chooses none."""

import numpy as np

from mpecblp.analysis.factored import DENSE, Factored
from mpecblp.analysis.krylov import is_positive
from mpecblp.arrays import Array, Indices, Mask

_FLAT = 1e-9  # a positive eigenvalue counts above this part of the most negative one
_EVIDENT = 1e-5


def _own_rows(players: Indices) -> list[Indices]:
    return [np.flatnonzero(players == player) for player in np.unique(players[players >= 0])]


def _all_concave(hessians: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(-hessians).sum()))
    except np.linalg.LinAlgError:
        return False


def _is_saddle(jacobian: Array, shares: Array) -> bool:
    if _all_concave(hessian := jacobian + jacobian.T):
        return False
    scaled = hessian / np.outer(np.sqrt(shares), np.sqrt(shares))
    if not np.isfinite(scaled).all():
        return True
    values = np.linalg.eigvalsh(scaled)
    return bool(values[-1] > _FLAT * abs(values[0]))


def saddle_rows(jacobians: Array, shares: Array, players: Indices) -> Mask:
    """T × J: the rows of the players that fail, for T × J × J Jacobians, and T × J of the rest."""
    free = players >= 0
    together = (players[:, :, None] == players[:, None]) & free[:, None]
    hessians = np.where(together, jacobians + jacobians.swapaxes(1, 2), 0.0)
    np.einsum("tii->ti", hessians)[~free] = -1.0
    found = np.zeros(players.shape, dtype=bool)
    if _all_concave(hessians):
        return found
    for t, hessian in enumerate(hessians):
        if not _all_concave(hessian):
            for own in _own_rows(players[t]):
                found[t, own] = _is_saddle(jacobians[t][np.ix_(own, own)], shares[t, own])
    return found


def large_saddle_rows(jacobian: Factored, shares: Array, players: Indices) -> Mask:
    """For one large market. A player whose negative diagonal outweighs the rest passes at once."""
    members = np.unique(players[players >= 0])[:, None] == players
    with np.errstate(all="ignore"):
        scales = np.where(
            members, np.where(jacobian.diagonal < 0, -1 / jacobian.diagonal, np.inf), 0
        )
        doubtful = ~(jacobian.norm_bounds(scales) < 1) | np.isinf(scales).any(axis=1)
    found = np.zeros(len(players), dtype=bool)
    for own in map(np.flatnonzero, members[doubtful]):
        found[own] = _is_large_saddle(jacobian.among(own), shares[own])
    return found


def _is_large_saddle(block: Factored, shares: Array) -> bool:
    """Iteration decides for a large player, unless the case is close: then the matrix does."""
    if len(shares) > 2 * DENSE and block.diagonal.all():
        other, scale = block.transposed(), np.abs(block.diagonal) ** -0.5
        found = is_positive(
            lambda x: -scale * (block.times(scale * x) + other.times(scale * x)), len(scale)
        )
        if found is True:
            return False
        if found is not False:
            x, steepest = scale * found, np.abs(block.diagonal / shares).max()
            if x @ block.times(x) > _EVIDENT * steepest * (shares @ x**2):
                return True
    return _is_saddle(block.dense(), shares)
