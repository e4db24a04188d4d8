"""scikit-learn's regressors, alone or in pipelines with affine steps."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError, located
from hz_engine.formats.networks.graph import affine, kinks
from hz_engine.formats.networks.graph.builder import NetworkBuilder
from hz_engine.formats.networks.graph.contractions import matmul
from hz_engine.formats.networks.graph.signals import Value, concatenated, moved
from hz_engine.formats.networks.live import library
from hz_engine.formats.networks.live.comparison import check_against
from hz_engine.formats.networks.outputs import Outputs, positions
from hz_engine.graphs.ops.activation import Activation
from hz_engine.host import one_at_a_time
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Floats, numbers

_LINEAR = {
    *("LinearRegression", "Ridge", "RidgeCV", "Lasso", "LassoCV", "ElasticNet", "ElasticNetCV"),
    *("SGDRegressor", "HuberRegressor", "BayesianRidge", "LinearSVR"),
}
_SCALERS = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler")


def read(model: Any, outputs: Outputs) -> Network:
    positions(["output"], outputs)
    builder = NetworkBuilder()
    try:
        shape = 1, _width(model)
        y = _applied(builder, model, builder.input("input", shape), 0)
    except AttributeError as error:
        raise InputError(f"it has no weights yet ({error}); call fit first") from None
    network = builder.network([("output", y)])
    # A model that has been given its weights by hand, or that needs a table, cannot be called.
    if hasattr(model, "n_features_in_") and not hasattr(model, "feature_names_in_"):
        check_against(network, [shape], partial(_own_output, model))
    return network


def _own_output(model: Any, parts: list[Floats]) -> list[Floats]:
    with one_at_a_time(), warnings.catch_warnings(action="ignore"):
        return [np.asarray((getattr(model, "predict", None) or model.transform)(parts[0]))]


def _width(model: Any) -> int:
    if hasattr(model, "coefs_"):
        return len(model.coefs_[0])
    if hasattr(model, "steps"):
        return _width(next(step for _, step in model.steps if not _is_idle(step)))
    return int(model.n_features_in_)


def _is_idle(step: Any) -> bool:
    return step is None or step == "passthrough"


def _kind(model: Any) -> str:
    if library(type(model)) != "sklearn":
        raise InputError("it is a custom class, whose code cannot be read; export it to ONNX")
    if changed := {"predict", "transform", "inverse_transform"} & set(vars(model)):
        raise InputError(f"its {min(changed)} has been replaced, and cannot be read")
    return type(model).__name__


def _applied(builder: NetworkBuilder, model: Any, x: Value, depth: int) -> Value:
    limits.check_limit(depth, limits.NESTING, "levels of nested pipelines")
    if _is_idle(model):
        return x

    def inner(name: str, step: Any, x: Value) -> Value:
        with located(f"step {name!r} ({type(step).__name__})"):
            return _applied(builder, step, x, depth + 1)

    match kind := _kind(model):
        case "MLPRegressor":
            return _perceptron(model, x)
        case "Pipeline":
            for name, step in model.steps:
                x = inner(name, step, x)
            return x
        case "ColumnTransformer":
            parts, weights = [], model.transformer_weights or {}
            for name, step, _ in model.transformers_:
                if step != "drop" and len(columns := model._transformer_to_input_indices[name]):
                    y = inner(name, step, moved(x, partial(np.take, indices=columns, axis=1)))
                    parts.append(affine.scaled(y, weights.get(name, 1)))
            return concatenated(parts, 1)
        case "TransformedTargetRegressor":
            y = inner("regressor", model.regressor_, x)
            with located(f"the transformer ({type(model.transformer_).__name__})"):
                return _restored(builder, model.transformer_, y)
        case "GridSearchCV" | "RandomizedSearchCV":
            return inner("best_estimator_", model.best_estimator_, x)
        case "MultiOutputRegressor":
            parts = [inner(str(k), each, x) for k, each in enumerate(model.estimators_)]
            return concatenated(parts, 1)
        case "PCA":
            y = matmul(affine.minus(x, model.mean_), model.components_.T)
            return affine.divided(y, np.sqrt(model.explained_variance_)) if model.whiten else y
        case "FunctionTransformer" if model.func is None:
            return x
        case "SimpleImputer" if _fills_only_nan(model):
            return x
        case _ if kind in _LINEAR:
            y = matmul(x, np.atleast_2d(numbers(model.coef_, "coef_")).T)
            return affine.plus(y, numbers(model.intercept_, "intercept_"))
        case _ if kind in _SCALERS:
            y = builder.standardise(x, *_statistics(model), kind)
            ends = getattr(model, "feature_range", (-1, 1))
            return kinks.clipped(y, *ends) if getattr(model, "clip", False) else y
    raise InputError(
        "not supported; expected an MLPRegressor or a linear regressor, alone or in a Pipeline "
        f"with {', '.join(_SCALERS)}, PCA or ColumnTransformer"
    )


def _fills_only_nan(imputer: Any) -> bool:
    fills_nan = isinstance(imputer.missing_values, float) and np.isnan(imputer.missing_values)
    return bool(fills_nan and not imputer.add_indicator and np.isfinite(imputer.statistics_).all())


def _perceptron(model: Any, x: Value) -> Value:
    names = [model.activation] * (len(model.coefs_) - 1) + [model.out_activation_]
    for k, (W, b, name) in enumerate(zip(model.coefs_, model.intercepts_, names, strict=True), 1):
        with located(f"layer {k}"):
            x = kinks.activated(affine.plus(matmul(x, W), b), Activation.named(name))
    return x


def _statistics(scaler: Any) -> tuple[Any, Any]:
    """Return what a scaler subtracts, and what it then divides by."""
    match type(scaler).__name__:
        case "StandardScaler":
            return scaler.mean_ if scaler.with_mean else 0, scaler.scale_ if scaler.with_std else 1
        case "RobustScaler":
            centre = scaler.center_ if scaler.with_centering else 0
            return centre, scaler.scale_ if scaler.with_scaling else 1
        case "MinMaxScaler":
            return -scaler.min_ / scaler.scale_, 1 / scaler.scale_
    return 0, scaler.scale_


def _restored(builder: NetworkBuilder, transformer: Any, y: Value) -> Value:
    """Return the inverse transform of the targets."""
    kind = _kind(transformer)
    if kind == "FunctionTransformer" and transformer.inverse_func is None:
        return y
    if kind not in _SCALERS:
        raise InputError(f"not supported; expected one of {', '.join(_SCALERS)}")
    centre, size = _statistics(transformer)
    return builder.scale(y, size, centre, f"The inverse of {kind}")
