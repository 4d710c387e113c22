"""The modules that pickles of formulaq 0.1.0 name. Later pickles name `formulaq` alone."""

import sys
from collections.abc import Mapping
from types import ModuleType

from formulaq.storage.plain import OldRecord

_NAMES = {
    "covariance.weights": "Huber MM Minimax StudentT Tyler WeightFunctions",
    "quantile.api": "quantreg quantreg_arrays",
    "quantile.nested": "anova",
    "quantile.fits": "SandwichMatrices",
    "quantile.hypotheses": "WaldTest",
    "quantile.prediction": "Prediction Planes",
    "quantile.results": "ModelNames",
    "quantile.status": "Status",
    # The internal records that a Prediction held, but for Coordinates, Draws and Sandwich.
    # Those three are where they were, and serve as well as a bare record.
    "formula.captured": "Instance Reference",
    "formula.coding": "Subterm",
    "formula.design": "Blueprint",
    "formula.partitioned": "PartitionedSource",
    "formula.reading": "Request Tally",
    "formula.recipe": "Matrix Recipe",
    "formula.source": "FrameSource",
    "quantile.inference.context": "Note Plane",
    "quantile.inference.densities": "Density",
    "quantile.inference.estimate": "Inference",
    "quantile.inference.settings": "Settings",
    "quantile.solver.records": "Geometry Solution",
    "quantile.solver.workspace": "Workspace",
    "quantile.state": "FitState Model",
}


def register(public: Mapping[str, object]) -> None:
    """Each old name leads to the public object of that name, or else to a bare record."""
    for path, names in _NAMES.items():
        module = sys.modules.setdefault(f"formulaq.{path}", ModuleType(f"formulaq.{path}"))
        vars(module).update({name: public.get(name, OldRecord) for name in names.split()})
