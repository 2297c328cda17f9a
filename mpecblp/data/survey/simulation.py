"""Draw the records of a survey from the model."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from mpecblp.arrays import Array, Indices
from mpecblp.data.choices import Joint
from mpecblp.data.survey.frame import Frame
from mpecblp.data.survey.grid import Grid
from mpecblp.data.survey.records import choice_column, refuse_several_columns
from mpecblp.data.survey.values import ONE, Split, Value
from mpecblp.errors import InputError
from mpecblp.memory import require_memory


def simulated_records(
    frame: Frame,
    joints: Callable[[], Iterable[Joint]],
    second: bool,
    hidden: Iterable[str],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """`joints` gives the probabilities by batch. The agents' `hidden` columns are left out."""
    markets, size = frame.markets, frame.survey.size
    if size is None or size != int(size) or size > 1e8:
        raise InputError("`size` must be a whole number of records to simulate, up to 100 million.")
    if (markets.population.weights < 0).any():
        raise InputError("agents with negative weights, as on a sparse grid, cannot be sampled.")
    people = markets.population.people
    per_record = 10 + 2 * len(people.columns if people else ())
    if second:  # a batch's records have odds for every product
        batches = markets.batches
        per_record += 4 * max(x.products * len(x.markets) for x in batches) // len(markets)
    require_memory(size * per_record, f"Simulating {size:,.0f} records", "Lower `size`.")
    masses = frame.by_market([ONE], joints())[0].clip(0)
    if not masses.any():
        raise InputError("its `where` and `weight` leave nobody to sample.")
    counts = rng.multinomial(int(size), masses / masses.sum())
    pairs = zip(frame.grids(), joints(), strict=True)
    drawn = [_drawn(grid, joint, frame.sampling, counts, second, rng) for grid, joint in pairs]
    return _table(frame, np.hstack(drawn)[:, rng.permutation(int(size))], set(hidden))


def _drawn(
    grid: Grid, joint: Joint, weight: Value, counts: Indices, second: bool, rng: np.random.Generator
) -> Indices:
    """For each record: a row of its market, its agent's row, and the row of each choice or −1."""
    terms = [(Split.of(factors), coefficient) for factors, coefficient in weight.terms]
    cells = sum(c * grid.product(x.own)[:, :, 0] * grid.cells(x, joint) for x, c in terms)
    cells, batch = np.clip(cells, 0, None), grid.batch
    t = np.repeat(np.arange(len(cells)), wanted := counts[batch.markets])
    picked = [
        rng.choice(x.size, n, p=x.ravel() / x.sum())
        for x, n in zip(cells, wanted, strict=True)
        if n
    ]
    j, i = np.divmod(np.concatenate([t[:0], *picked]), batch.agents)
    choices = [j]
    if second:
        whole = (*joint.first.shape[:2], *joint.first.shape[1:])
        odds = (
            sum(w[t, j, i, None] * mask[t, j] for w, mask in joint.regions) * joint.first[t, :, i]
        )
        odds = odds * sum(c * _at_records(grid, x, whole, (t, j, i)) for x, c in terms)
        edges = np.cumsum(odds.clip(0), axis=1)
        choices.append((edges < (1 - rng.random(len(t)))[:, None] * edges[:, -1:]).sum(axis=1))
    start = batch.rows.start + t * batch.products
    return np.array(
        [start, grid.origin[t, i], *(np.where(k > 0, start + k - 1, -1) for k in choices)]
    )


def _at_records(
    grid: Grid, term: Split, whole: tuple[int, ...], where: tuple[Indices, ...]
) -> Array:
    """Records × second choices."""
    t, j, i = where
    return np.prod([np.broadcast_to(grid.product(x), whole)[t, j, :, i] for x in term], axis=0)


def _table(frame: Frame, drawn: Indices, hidden: set[str]) -> pd.DataFrame:
    markets, survey, (start, origin, *choices) = frame.markets, frame.survey, drawn
    found = {
        name: markets.table.ids(name).by_row()[start] for name in markets.design.products.market
    }
    if (people := markets.population.people) is not None:
        shown = people.shown([c for c in people.columns if c not in hidden and c not in found])
        found |= {name: column.to_numpy()[origin] for name, column in shown.items()}
    refuse_several_columns(markets)
    labels = np.array([*markets.product_labels(slice(None)), survey.outside], dtype=object)
    names = choice_column(survey, markets), survey.second
    return pd.DataFrame(
        found | {name: labels[rows] for name, rows in zip(names, choices, strict=False)}
    )
