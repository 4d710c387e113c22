"""The keywords that choose the inference, checked against one another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from formulaq import _checks
from formulaq._storage import stored_as
from formulaq.errors import ArgumentError

COV_TYPES = ("iid", "kernel", "hks", "bootstrap", "cluster", "hac", "rank", "none")
_USE_BANDWIDTH = ("iid", "kernel", "hks", "cluster", "hac")
APPLIES_TO = {
    "bandwidth": _USE_BANDWIDTH,
    "bandwidth_alpha": _USE_BANDWIDTH,
    "cluster": ("cluster", "bootstrap"),
    "maxlags": ("hac",),
    "n_boot": ("bootstrap",),
    "boot_interval": ("bootstrap",),
    "boot_method": ("bootstrap",),
    "seed": ("bootstrap",),
}
_OTHER_NAMES = {"nid": "hks", "robust": "hks", "ker": "kernel", "boot": "bootstrap"}


@stored_as("inference settings")
@dataclass(frozen=True)
class Settings:
    cov_type: str = "iid"
    alpha: float = 0.05
    bandwidth: str = "hall-sheather"
    bandwidth_alpha: float = 1.0
    clustered: bool = False
    maxlags: int | None = None
    n_boot: int = 1000
    boot_interval: str = "quantile"
    boot_method: str = "xy"
    seed: int | None = None


def checked_settings(cov_type: str | None, alpha: float, **keywords: Any) -> Settings:
    """`keywords` are those of APPLIES_TO, with None for any that the user left out."""
    given = {name: value for name, value in keywords.items() if value is not None}
    if cov_type is None:
        cov_type = "cluster" if "cluster" in given else "iid"
    if isinstance(cov_type, str) and cov_type in _OTHER_NAMES:
        raise ArgumentError(f"cov_type={cov_type!r} is called {_OTHER_NAMES[cov_type]!r} here.")
    _checks.choice("cov_type", cov_type, COV_TYPES)
    for name in given:
        if cov_type not in APPLIES_TO[name]:
            needed = " or ".join(map(repr, APPLIES_TO[name]))
            raise ArgumentError(
                f"{name} does not apply to cov_type={cov_type!r}; it needs cov_type={needed}."
            )
    clustered = given.pop("cluster", None) is not None
    if cov_type == "cluster" and not clustered:
        raise ArgumentError("cov_type='cluster' needs the labels: pass cluster='column'.")
    if cov_type == "bootstrap":
        given["seed"] = _seed(given.get("seed"))
    settings = Settings(
        cov_type, _checks.number("alpha", alpha, 0, 1), clustered=clustered, **given
    )
    _checks.choice("bandwidth", settings.bandwidth, ("hall-sheather", "bofinger"))
    _checks.choice("boot_interval", settings.boot_interval, ("quantile", "t"))
    _checks.choice("boot_method", settings.boot_method, ("xy", "weighted", "wild"))
    _checks.number("bandwidth_alpha", settings.bandwidth_alpha, 0, 1 / settings.alpha)
    _checks.integer("n_boot", settings.n_boot, 2)
    if settings.maxlags is not None:
        _checks.integer("maxlags", settings.maxlags, 0)
    if "bandwidth_alpha" in given and settings.bandwidth == "bofinger":
        raise ArgumentError("bandwidth_alpha applies only to bandwidth='hall-sheather'.")
    if clustered and settings.boot_method == "wild":
        raise ArgumentError(
            "boot_method='wild' treats rows as independent. With cluster, use 'xy' or 'weighted'."
        )
    return settings


def _seed(seed: Any) -> int:
    """A whole number that the summary can print, so that any run can be repeated."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    return _checks.integer("seed", seed, 0)
