"""The principal components of a robust covariance, and their outlier map."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import NORMAL, chi2_above
from formulaq._types import Floats
from formulaq.covariance.by_row import by_row
from formulaq.covariance.cutoffs import OUTLIER_SHARE, Yardstick
from formulaq.covariance.gaps import Gaps
from formulaq.covariance.model import CovarianceModel
from formulaq.errors import ArgumentError
from formulaq.formula import in_memory
from formulaq.report import covariance_plots
from formulaq.report.covariance_tables import summarise_components
from formulaq.report.summary import Summary
from formulaq.storage import covariance
from formulaq.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DISTANCES = pd.Index(["score", "orthogonal"])


class PrincipalComponents(Saveable):
    """The eigenvectors of a robust covariance, as `RobustCovariance.pca` gives them.

    Each is signed so that its largest loading is positive. This is not the split of a matrix into
    a low-rank and a sparse part, which is also called robust PCA.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> components = fq.robust_cov(engel.load_pandas().data).pca()
    >>> components.explained.round(2).tolist()
    [0.97, 0.03]
    """

    def __init__(self, model: CovarianceModel, ncomp: int | None, standardize: bool) -> None:
        ellipsoid = model.corrected()
        self._model, self._standardize = model, standardize
        self._rank = len(ellipsoid.A) - ellipsoid.n_relations
        self._ncomp = self._rank if ncomp is None else _checks.integer("ncomp", ncomp, 1)
        if self._ncomp > self._rank:
            raise ArgumentError(f"ncomp must be at most {self._rank}, the covariance's rank.")
        root = ellipsoid.root()
        self._units = np.linalg.norm(root, axis=1) if standardize else np.ones(len(root))
        axes, deviations, _ = np.linalg.svd(root / self._units[:, None])
        # Rounded, so that rounding does not decide between loadings of one size.
        largest = np.abs(axes).round(10).argmax(axis=0)
        self._axes = (axes * np.sign(axes[largest, np.arange(len(axes))]))[:, : self._ncomp]
        self._variances = deviations**2
        self._labels = pd.Index([f"PC{j + 1}" for j in range(self._ncomp)])

    def __getstate__(self) -> dict[str, Any]:
        settings = {"ncomp": self._ncomp, "standardize": self._standardize}
        return covariance.stored(self._model) | settings

    def __setstate__(self, stored: dict[str, Any]) -> None:
        model = covariance.restored(stored)
        PrincipalComponents.__init__(self, model, stored["ncomp"], stored["standardize"])

    def _drop_rows(self) -> None:
        self._model = self._model.without_rows()

    def _centred(self, X: Floats) -> Floats:
        ellipsoid = self._model.estimate.ellipsoid
        return Gaps(X).completed(ellipsoid)[0] / self._units[:, None]

    def _scores(self, X: Floats) -> Floats:
        return self._axes.T @ self._centred(X)

    def _distances(self, X: Floats) -> Floats:
        centred = self._centred(X)
        scores = self._axes.T @ centred
        within = np.sqrt((1 / self._variances[: self._ncomp]) @ scores**2)
        beyond = np.linalg.norm(centred - self._axes @ scores, axis=0)
        return np.array([within, beyond * (self._ncomp < len(X))])

    @property
    def loadings(self) -> pd.DataFrame:
        """Columns of the data x components, each of unit length."""
        return pd.DataFrame(self._axes, self._model.design.spec.terms, self._labels, copy=True)

    @property
    def eigenvals(self) -> pd.Series:
        """The robust variance along each component."""
        return pd.Series(self._variances[: self._ncomp], self._labels, name="eigenvals", copy=True)

    @property
    def explained(self) -> pd.Series:
        """Each component's share of the total robust variance."""
        return (self.eigenvals / self._variances.sum()).rename("explained")

    @property
    def scores(self) -> pd.DataFrame:
        """Each row of the fit, in the components."""
        return by_row(self._model.design, self._scores, self._labels, "scores")

    @property
    def distances(self) -> pd.DataFrame:
        """Each row's `score` distance within the components, and `orthogonal` one from them."""
        return by_row(self._model.design, self._distances, _DISTANCES, "distances")

    @property
    def cutoffs(self) -> pd.Series:
        """The two distances that 2.5% of clean rows exceed."""
        design = in_memory(self._model.design, "The outlier map")
        if self._ncomp == self._rank:  # only the rows off an exact fit lie beyond the components
            within = self._model.rule(calibrated=None).cutoff()
            thickness = np.sqrt(self._variances[self._rank :].sum())
            beyond = thickness * np.sqrt(chi2_above(1e-6, len(self._axes)))
        else:
            block = design.rows().whole
            within = np.sqrt(chi2_above(OUTLIER_SHARE, self._ncomp))
            centre, spread = Yardstick.of_distances(self._distances(block.X)[1], block.w)
            beyond = (centre - NORMAL.inv_cdf(OUTLIER_SHARE) * spread) ** 1.5
        return pd.Series([within, beyond], _DISTANCES, name="cutoff")

    @property
    def outliers(self) -> pd.Series:
        """Whether each row of the fit lies beyond either cutoff."""
        return (self.distances > self.cutoffs).any(axis=1).rename("outlier")

    def transform(self, new: Any) -> pd.DataFrame:
        """The scores of new rows.

        Parameters
        ----------
        new : DataFrame, dict or array
            Rows with the columns of the fit.

        Returns
        -------
        pandas.DataFrame
            On the index of `new`, NaN where a row is incomplete.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> data = engel.load_pandas().data
        >>> fq.robust_cov(data).pca(1).transform(data[:5]).shape
        (5, 1)
        """
        return by_row(self._model.design, self._scores, self._labels, "scores", new)

    def summary(self) -> Summary:
        """The loadings and variances, to print or export.

        Returns
        -------
        Summary
            Of up to eight components.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> components = fq.robust_cov(engel.load_pandas().data).pca()
        >>> print(components.summary().as_text().splitlines()[0])
        Robust principal components
        """
        facts = {k: v for k, v in self._model.facts().items() if k not in ("Scale", "Outliers")}
        facts["Matrix"] = "correlations" if self._standardize else "covariances"
        return summarise_components(self.loadings, self.eigenvals, self.explained, facts)

    def plot(self, *, labels: int = 10, ax: "Axes | None" = None) -> "Axes":
        """Draw the outlier map: each row's distance from the components against that within them.

        If all components were kept, the map is of the fewest that explain 80% of the variance.

        Parameters
        ----------
        labels : int
            How many of the farthest outliers to name by their index.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fq.robust_cov(engel.load_pandas().data).pca(1).plot().get_ylabel()
        'orthogonal distance'
        """
        if self._ncomp == len(self._axes) > 1:
            fewest = min(int((self.explained.cumsum() < 0.8).sum()) + 1, self._ncomp - 1)
            fewer = PrincipalComponents(self._model, fewest, self._standardize)
            return fewer.plot(labels=labels, ax=ax)
        cutoffs, distances, outlying = self.cutoffs, self.distances, self.outliers.to_numpy()
        components = _checks.counted(self._ncomp, "component")
        x = distances["score"].rename(f"score distance, in {components}")
        y = distances["orthogonal"].rename("orthogonal distance")
        farthest = np.argsort(-(distances / cutoffs).max(axis=1).to_numpy())
        ax = covariance_plots.points(x, y, outlying, ax)
        covariance_plots.cutoff_lines(ax, cutoffs["orthogonal"], cutoffs["score"])
        count = min(_checks.integer("labels", labels, 0), outlying.sum())
        covariance_plots.name_rows(ax, x, y, farthest[:count])
        return ax

    def __repr__(self) -> str:
        share = self.explained.sum()
        head = f"<PrincipalComponents: {self._ncomp}, with {share:.0%} of the variance>"
        return f"{head}\n{self.loadings.to_string(max_rows=12, max_cols=6)}"
