"""Rank-normalised split R-hat and effective sample size (Vehtari and others 2021).

They are computed here so that every posterior is checked, with or without ArviZ installed.
"""

import numpy as np

from mpecblp.arrays import Array


def _normal_scores(draws: Array) -> Array:
    """Chains × draws, split in halves and replaced by the normal quantiles of their ranks."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    half = draws.shape[1] // 2
    split = np.vstack([draws[:, :half], draws[:, -half:]])
    return np.asarray(ndtri((rankdata(split).reshape(split.shape) - 0.375) / (split.size + 0.25)))


def _variances(z: Array) -> tuple[float, float]:
    """Within chains, and pooled."""
    within, n = float(z.var(axis=1, ddof=1).mean()), z.shape[1]
    return within, within * (n - 1) / n + float(z.mean(axis=1).var(ddof=1))


def r_hat(draws: Array) -> float:
    found = []
    for values in (draws, np.abs(draws - np.median(draws))):
        within, pooled = _variances(_normal_scores(values))
        found.append(np.sqrt(pooled / within) if within > 1e-20 else np.inf)
    return float(max(found))


def effective_size(draws: Array) -> float:
    z = _normal_scores(draws)
    (within, pooled), n = _variances(z), z.shape[1]
    if not within > 1e-20:
        return float(len(draws))
    spectrum = np.abs(np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectrum)[:, :n].mean(axis=0) / n) / pooled
    correlations[0] = 1.0
    pairs = correlations[: n // 2 * 2].reshape(-1, 2).sum(axis=1)
    total = np.minimum.accumulate(pairs).clip(0).sum()  # Geyer's initial monotone sequence
    return float(z.size / max(2 * total - 1, 1 / np.log10(z.size)))
