"""Refuse a problem that cannot fit in memory before anything large is allocated."""

from collections.abc import Sequence
from pathlib import Path

from mpecblp.data.markets import Markets
from mpecblp.errors import InputError
from mpecblp.graphs.form import Form

KEPT_CELLS = 30_000_000  # above this many products × agents, probabilities are recomputed
_BYTES_PER_ENTRY = 130  # of the sparse program: our copies, CasADi's, IPOPT's and MUMPS's factors
_ALWAYS_FITS = 2**28


def available_memory() -> int:
    """Free memory in bytes, within the container's limit if there is one."""
    import psutil

    found = [psutil.virtual_memory().available]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        limit = Path("/sys/fs/cgroup", name)
        if limit.is_file() and (text := limit.read_text().strip()).isdigit():
            found.append(int(text))
    return min(found)


def check_memory(markets: Markets, forms: Sequence[Form], moments: int, program: bool) -> None:
    """`program` says whether MPEC's sparse matrices will be needed as well as the inversion."""
    held = working = entries = 0.0
    for batch, form in zip(markets.batches, forms, strict=True):
        count, blocks, theta = len(batch.markets), len(form.unknowns), len(form.structure.direction)
        n = batch.products if form.axis == "J" else batch.agents
        held += 8 * count * (2 * blocks * n * (blocks * n + theta) + theta * batch.agents)
        arrays = 12 if blocks == 1 and not form.structure.nests else 40 * blocks
        working = max(working, 8 * count * (arrays * batch.products * batch.agents + 4 * n * n))
        entries += count * blocks * n * (1.5 * blocks * n + 2 * theta + moments / blocks)
    inversion, sparse = held + working, program * entries * _BYTES_PER_ENTRY
    if inversion + sparse < _ALWAYS_FITS or inversion + sparse < (free := available_memory()):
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
        f"This problem needs about {(inversion + sparse) / 1e9:,.1f} GB of memory and "
        f"{free / 1e9:.1f} GB is free. It has {len(markets):,} markets, the largest with "
        f"{largest.products:,} products and {largest.agents:,} agents. "
        f"To fit it, {'; or '.join(remedies)}."
    )
