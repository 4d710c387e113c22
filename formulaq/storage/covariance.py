"""A robust covariance in the stored schema.

Weight functions may be lambdas, so they are not stored. All that needs them is worked out first.
"""

from formulaq.covariance.cutoffs import Yardstick
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.base import NAMED, Estimate, Estimator, Support
from formulaq.covariance.estimators.em import IncompleteT
from formulaq.covariance.inference import StandardErrors
from formulaq.covariance.model import CovarianceModel
from formulaq.formula import MemoryDesign
from formulaq.storage import design, format_1
from formulaq.storage.plain import State, pack, pick, unpack


def _kinds() -> dict[str, type[Estimator]]:
    return NAMED | {"t by em": IncompleteT}


def _stored_estimator(estimator: Estimator | None) -> tuple[object, ...] | None:
    """Its name, and then its settings."""
    names = [name for name, kind in _kinds().items() if type(estimator) is kind]
    return (names[0], *vars(estimator).values()) if names else None


def stored(model: CovarianceModel) -> State:
    estimate, errors, weights = model.estimate, model.errors(), None
    if isinstance(model.design, MemoryDesign) and estimate.weights:
        weights = estimate.weights(model.design.matrix.X).copy()
    state = {
        "design": design.stored_design(model.design),
        "ellipsoid": pick(estimate.ellipsoid, "origin offset A n_relations"),
        "estimate": pick(estimate, "method correction consistent n_iter converged"),
        "weights": weights,
        "errors": errors and pick(errors, "location cov corr elliptical partial_corr"),
        "classical": model.classical(),
        "outliers": model.count_outliers(),  # which finds any excess that the method needs
        "masked": model.count_masked(),
        "excess": model.known_excess,
        "yardstick": estimate.yardstick and tuple(estimate.yardstick),
        "support": estimate.support and tuple(estimate.support),
        "estimator": _stored_estimator(model.estimator),
        "settings": pick(model, "divisor has_formula alpha n_jobs"),
        "doubts": design.stored_doubts(model.doubts),
    }
    return pack(state)


def restored(packed: State) -> CovarianceModel:
    state = unpack(packed, format_1.covariance)
    weights = None if state["weights"] is None else lambda _: state["weights"]
    return CovarianceModel(
        design.restored_design(state["design"]),
        Estimate(
            Ellipsoid(**state["ellipsoid"]),
            **state["estimate"],
            weights=weights,
            support=state["support"] and Support(*state["support"]),
            yardstick=state["yardstick"] and Yardstick(*state["yardstick"]),
        ),
        design.restored_doubts(state["doubts"]),
        **state["settings"],
        estimator=state["estimator"] and _kinds()[state["estimator"][0]](*state["estimator"][1:]),
        known_masked=state["masked"],
        known_excess=state["excess"],
        known_errors=state["errors"] and StandardErrors(**state["errors"]),
        known_classical=state["classical"],
        known_outliers=state["outliers"],
    )
