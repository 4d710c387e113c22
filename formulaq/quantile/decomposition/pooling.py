"""Quantiles of the pool of all x'b(u), over rows x and fitted quantiles u, without storing it."""

from collections.abc import Iterator

import numpy as np

from formulaq._types import Floats, Ints

_BINS, _VALUES_AT_ONCE = 2**14, 2**17


def pooled_quantiles(X: Floats, w: Floats, coefs: Floats, taus: Floats) -> Floats:
    """One pass counts the values in bins, and a second sorts those in the bins that matter."""
    sample = coefs @ X[:, :: X.shape[1] // 50 + 1]
    centre = np.median(sample)
    scale = 3 * np.median(np.abs(sample - centre)) or np.ptp(sample) or 1.0

    def pieces() -> Iterator[tuple[Floats, Ints, Floats]]:
        size = max(_VALUES_AT_ONCE // len(coefs), 1)
        for at in range(0, X.shape[1], size):
            values = (coefs @ X[:, at : at + size]).ravel()
            # A map onto (-1, 1) that keeps the order, so that outliers do not crowd the rest.
            sizes = scale / (scale + np.abs(values - centre))
            places = np.where(values > centre, 2 - sizes, sizes) * (_BINS / 2 - 0.5)
            yield values, places.astype(np.intp), np.tile(w[at : at + size], len(coefs))

    masses = sum((np.bincount(bins, own, _BINS) for _, bins, own in pieces()), np.zeros(_BINS))
    below, wanted = np.cumsum(masses), taus * masses.sum() * (1 - 1e-12)
    homes, found = np.searchsorted(below, wanted), []
    matters = np.bincount(homes, minlength=_BINS) > 0
    for values, bins, own in pieces():
        near = matters[bins]
        distinct, positions = np.unique(values[near], return_inverse=True)
        found.append((distinct, np.bincount(positions, own[near], len(distinct))))
    values, weights = map(np.concatenate, zip(*found))
    order = np.argsort(values)
    elsewhere = np.cumsum(masses * ~matters)[homes]
    return values[order].take(
        np.searchsorted(np.cumsum(weights[order]), wanted - elsewhere), mode="clip"
    )
