"""What only one fit has, and what only a set has."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq.errors import ArgumentError, UnavailableError, UnknownTauError
from formulaq.quantile import hypotheses
from formulaq.quantile.inference.bootstrap import Draws
from formulaq.quantile.inference.sandwich import Sandwich
from formulaq.quantile.results import QuantileResult
from formulaq.report.adapters import SUMMARY_COL_ROWS, TableView


class SandwichMatrices(NamedTuple):
    """The covariance is tau (1 - tau) H_inv J H_inv."""

    J: pd.DataFrame
    H_inv: pd.DataFrame


class QuantileFit(QuantileResult):
    """The fit at one quantile."""

    __module__ = "formulaq"  # pickles name this, so the class is free to move
    _single = True

    @property
    def sandwich(self) -> SandwichMatrices:
        """J and the inverse of H. With clusters or lags, J holds the scores' covariance."""
        estimate, model, (at,) = self._state.inference.estimate, self._state.model, self._chosen
        if not isinstance(estimate, Sandwich):
            raise UnavailableError(f"cov_type={self.cov_type!r} has no sandwich matrices.")
        J, H_inv = estimate.in_user_terms(at, model.workspace.coordinates, model.terms)
        return SandwichMatrices(*(pd.DataFrame(m, self._terms, self._terms) for m in (J, H_inv)))

    @property
    def boot_params(self) -> pd.DataFrame:
        """A row for each draw, NaN where the draw does not identify the term."""
        estimate = self._state.inference.estimate
        if not isinstance(estimate, Draws):
            raise UnavailableError("boot_params needs cov_type='bootstrap'.")
        draws = estimate.values[:, self._chosen[0], self._state.model.terms]
        return pd.DataFrame(draws, columns=self._terms, copy=True).rename_axis("draw")

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """By factor, the effect of each level. The largest factor carries the constant, and the
        others have 0 at their first level."""
        model, (at,) = self._state.model, self._chosen
        recipe = model.blueprint.recipe
        if not recipe.effects:
            raise UnavailableError("The formula has no fixed effects; write y ~ x | firm.")
        dummies, effects = iter(model.betas[at]), {}
        for effect in recipe.effects:
            if effect is recipe.absorbed:
                values = model.effects(model.solutions[at])
            else:
                values = np.array([0.0, *(next(dummies) for _ in effect.levels[1:])])
            effects[effect.name] = pd.Series(values, pd.Index(effect.levels), name=effect.name)
        return effects

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The rows that statsmodels' `summary_col` adds below the coefficients."""
        return dict(SUMMARY_COL_ROWS)

    def to_list(self) -> list[TableView]:
        """A view of this fit for `maketables.ETable`."""
        effects = [effect.name for effect in self._state.model.blueprint.recipe.effects]
        return [TableView(self, effects, self._state.cluster_name)]


class QuantileFitSet(QuantileResult):
    """Fits at several quantiles. `fits[tau]` is one of them, and iteration gives each in turn."""

    __module__ = "formulaq"
    _single = False

    def _find(self, tau: object) -> int | None:
        """Within rounding, so that 0.3 finds the 0.30000000000000004 of an np.arange."""
        if not isinstance(tau, float | np.floating):
            return None
        near = (at for at, own in zip(self._chosen, self._taus) if abs(own - float(tau)) < 5e-13)
        return next(near, None)

    def _position(self, tau: object) -> int:
        if (position := self._find(tau)) is None:
            taus = _checks.listing((f"{own:g}" for own in self._taus), 12)
            raise UnknownTauError(f"There is no fit at tau {tau!r}. This set has tau {taus}.")
        return position

    def __getitem__(self, tau: float) -> QuantileFit:
        return QuantileFit(self._state, [self._position(tau)])

    def __iter__(self) -> Iterator[QuantileFit]:
        return (QuantileFit(self._state, [at]) for at in self._chosen)

    def __len__(self) -> int:
        return len(self._chosen)

    def __contains__(self, tau: object) -> bool:
        return self._find(tau) is not None

    def test_equal_slopes(
        self, terms: str | Sequence[str] | None = None, *, joint: bool = True
    ) -> Any:
        """Test that the slopes, or the given terms, are the same at every tau. With
        `joint=False` the result is a frame with a test for each term."""
        names = hypotheses.slopes(self._state, terms)
        if _checks.flag("joint", joint):
            return hypotheses.equal_slopes(self._state, self._chosen, names)
        tests = [hypotheses.equal_slopes(self._state, self._chosen, [name]) for name in names]
        table = pd.DataFrame(map(vars, tests), pd.Index(names, name="term"))
        return table[["statistic", "pvalue", "df_num", "df_denom"]]

    def contrast(self, first: float, second: float, alpha: float | None = None) -> pd.DataFrame:
        """The coefficients at `first` less those at `second`, with errors and intervals."""
        positions = self._position(first), self._position(second)
        if positions[0] == positions[1]:
            raise ArgumentError("A contrast needs two different quantiles.")
        return hypotheses.contrast(self._state, *positions, self._alpha(alpha))

    def to_list(self) -> list[TableView]:
        """A view of each fit for `maketables.ETable`."""
        return [view for fit in self for view in fit.to_list()]
