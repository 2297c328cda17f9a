"""Refuse a problem that cannot fit in memory before anything large is allocated."""

from collections.abc import Sequence

from mpecblp.data.markets import Batch, Markets
from mpecblp.errors import InputError
from mpecblp.markets.form import Form
from mpecblp.markets.product_form import ProductForm
from mpecblp.memory import ALWAYS_FITS, available_memory, shortage

KEPT_CELLS = 30_000_000  # above this many products × agents, probabilities are recomputed
_LARGE = 300  # products
_BYTES_PER_ENTRY = 130  # of the sparse program: our copies, CasADi's, IPOPT's and MUMPS's factors


def is_large(batch: Batch, form: Form) -> bool:
    """Whether its Jacobians are better left as diagonal plus low rank."""
    return type(form) is ProductForm and batch.products > max(_LARGE, 2.5 * batch.agents)


def check_memory(markets: Markets, forms: Sequence[Form], moments: int, program: bool) -> None:
    """`program` says whether MPEC's sparse matrices will be needed as well as the inversion."""
    held = working = entries = 0.0
    for batch, form in zip(markets.batches, forms, strict=True):
        count, blocks, theta = len(batch.markets), len(form.unknowns), form.size("P")
        n = batch.products if form.axis == "J" else batch.agents
        square = 0 if is_large(batch, form) else n
        held += 8 * count * (2 * blocks * n * (blocks * square + theta) + theta * batch.agents)
        held += (
            8 * count * batch.products * (sum(n for n, _ in form.economy.nests) + form.size("K"))
        )
        arrays = 12 if form.economy.is_plain else 40 * blocks
        working = max(working, 8 * count * (arrays * batch.products * batch.agents + 4 * square**2))
        entries += count * blocks * n * (1.5 * blocks * n + 2 * theta + moments / blocks)
    inversion, sparse = held + working, program * entries * _BYTES_PER_ENTRY
    if inversion + sparse < ALWAYS_FITS or inversion + sparse < (free := available_memory()):
        return
    largest = max(markets.batches, key=lambda batch: batch.products * batch.agents)
    remedies = [f'use method="nfxp" (about {inversion / 1e9:.1f} GB)'] * (inversion < free)
    if any(
        f.axis == "J" and b.products > 2 * b.agents
        for b, f in zip(markets.batches, forms, strict=True)
    ):
        remedies.append(
            'let form="auto" solve for agents, which needs a model without nests or supply'
        )
    remedies.append("use fewer agents, or smaller or fewer markets")
    raise InputError(
        f"{shortage('This problem', inversion + sparse, free)} It has {len(markets):,} markets, "
        f"the largest with {largest.products:,} products and {largest.agents:,} agents. "
        f"To fit it, {'; or '.join(remedies)}."
    )
