"""Everything that opens what earlier releases saved is here.

A pickle names each class by its module, so the names that a release wrote must stay importable after the classes have
moved or gone. The functions here then turn an old state into today's. They import nothing from the package, and read an
old inner object only as a record of attributes, so that no later change to the package can break them.
"""

import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import torch

State = dict[str, Any]

# The classes that the pickles of formats 1 and 2 can name, by module.
_RELEASED_NAMES = {
    "_api": "RidgeProblem",
    "_backend.collectives": "Comm GroupComm",
    "_backend.native": "Matrix",
    "_backend.native_sweeps": "DenseRows SparseRows Terms",
    "_backend.tridiagonal": "BidiagonalFactor BlockTridiagonal",
    "_batch": "Batch Matrices _Designs",
    "_design.design": "Design Energies",
    "_design.projector": "Covariates Projector",
    "_design.targets": "Targets",
    "_distributed": "Ranks",
    "_factorisations.cache": "Factors",
    "_factorisations.gram": "Cholesky Gram Tridiagonal",
    "_factorisations.qr": "QRFactorisation",
    "_factorisations.spectrum": "Spectrum",
    "_factorisations.woodbury": "SketchInverse",
    "_features": "",
    "_features.base": "Moments",
    "_features.dense": "Dense",
    "_features.lazy": "Lazy LazyColumns",
    "_features.shard": "ColumnShard Shard",
    "_features.sparse": "Sparse _Compressed",
    "_inputs": "Call Inputs Options",
    "_penalties": "ByTarget Family PenaltyFactors",
    "_problem": "Model Problem",
    "_readout.accumulator": "Accumulator",
    "_readout.head": "SketchedRidgeHead",
    "_readout.moments": "RowMoments",
    "_readout.rows": "RowStore",
    "_readout.settings": "Report",
    "_selection.choose": "CVResult",
    "_solution": "Solution",
    "_solvers.base": "System Workspace",
    "_solvers.coordinate_descent": "CoordinateDescent _Operator _Span",
    "_solvers.deflation": "Subspace",
    "_solvers.exact": "Exact ExactEngine",
    "_solvers.factors": "Gram Orthogonal Spectrum",
    "_solvers.pcg": "PCG",
    "_solvers.preconditioner": "Preconditioner",
    "_solvers.sampling": "Draw Randomness",
    "_solvers.sketch": "Sketch",
    "_solvers.sweep": "_ByKernel _ByViews",
    "_solvers.system": "System",
    "_storage.base": "Footprint PassCounter Rounding",
    "_storage.blocks": "Scratch",
    "_storage.chunked": "Chunked ChunkedArray",
    "_storage.compressed": "Compressed",
    "_storage.dense": "Dense",
    "_storage.forms": "ColumnBlocks",
    "_storage.lazy": "Lazy LazyColumns _Maker _Survey",
    "_storage.moments": "ColumnMoments",
    "_storage.shard": "ColumnShard Shard",
    "_storage.side_by_side": "SideBySide",
    "_storage.sparse": "Sparse",
    "_warnings": "ConvergenceWarning",
    "_watch": "Watch",
    "theory._bounds": "SizeBound",
    "theory._covariance": "SketchCovariance",
    "theory._exact": "ExactProblem",
}
_HEAD_SETTINGS_SINCE_FORMAT_1 = {
    "alpha_per_target": False,
    "alphas": None,
    "cv": "auto",
    "loss": "mse",
    "class_weight": None,
    "calibrate": False,
    "standardize": False,
    "ignore_index": -100,
    "report_": None,
}
_MOMENTS_OF_FORMAT_1 = "mean", "target_mean", "scatter", "cross", "target_scatter"


class _Record:
    """This stands in for an inner class that has moved or gone. It only holds the attributes that were saved."""

    def __init__(self, *_: Any) -> None:
        """Accept the arguments of an object that was saved as a call."""

    def __getattr__(self, name: str) -> Any:
        """Stand in for a method too, which a pickle may have saved bound to its object."""
        if name.startswith("__"):
            raise AttributeError(name)
        return _Record


def keep_released_names(classes: Mapping[str, type]) -> None:
    """Make each released name importable: as the class of that name among these, or else as an inert record."""
    for path, names in _RELEASED_NAMES.items():
        qualified = f"{__package__}.{path}"
        module = sys.modules.setdefault(qualified, ModuleType(qualified))  # those that still exist are loaded by now
        for name in names.split():
            vars(module).setdefault(name, classes.get(name, _Record))


# Problems and covariances


def problem_state(state: State) -> State:
    """Return the arguments of a pickled `RidgeProblem`. Format 2 held the problem's inner objects."""
    return _arguments_of_format_2(state["_inputs"]) if "_inputs" in state else state


def _arguments_of_format_2(inputs: Any) -> State:
    """Return the arguments from their checked copies, since the caller's own tensors may have changed since."""
    weights, factors, randomness = inputs.weights, inputs.factors, inputs._randomness
    generator = randomness._generator
    if randomness._state is not None:
        generator = torch.Generator("cpu" if generator is None else generator.device).set_state(randomness._state)
    checked = {
        "sample_weight": None if weights is None else weights.detach().reshape(*inputs.batch_shape, -1),
        "penalty_factor": None if factors is None else factors.values.detach(),
        "generator": generator,
    }
    labels = {"columns": inputs.names, "rows": inputs._row_index}
    return {"X": inputs.X, "options": vars(inputs.options) | checked, "labels": labels}


def covariance_state(state: State, total_variance: Callable[[State], float]) -> State:
    """Return the arguments of a pickled `SketchCovariance`. Formats 1 and 2 held its inner objects.

    They did not record `corrected`, so it is recovered as the value whose `total_variance` is the one that was saved.
    """
    if "_exact" not in state:
        return state
    exact = state["_exact"]
    if "features" in vars(exact):  # format 1
        given, units = exact.inputs, exact.units * exact.features.scale
        options = {
            "fit_intercept": given.options.fit_intercept,
            "sample_weight": given.weights,
            "device": given.result_device,
        }
        arguments = {"X": given.X, "options": options, "labels": {}}
    else:
        given, units = exact.call, exact.coef_units * exact.design.range_scale
        arguments = _arguments_of_format_2(exact.inputs)
    y = given.y.detach()
    arguments["y"] = y[:, 0] if given.has_one_target else y
    arguments |= {"alpha": given.alpha, "probabilities": state["_probabilities"], "size": state["size"]}
    saved = float(state["_core"].diagonal(dim1=1, dim2=2).sum(1) @ units.square())
    candidates = [arguments | {"corrected": corrected} for corrected in (True, False)]
    return min(candidates, key=lambda candidate: abs(total_variance(candidate) - saved))


# Heads and accumulators


def head_attributes(attributes: State) -> State:
    """Return the attributes of a pickled head, with the settings that its release lacked."""
    return _HEAD_SETTINGS_SINCE_FORMAT_1 | attributes


def accumulator_attributes(attributes: State) -> tuple[State, State, tuple[Any, ...]]:
    """Split a pickled `Accumulator` into its attributes, its saved state, and any names that lay beside that state."""
    attributes = dict(attributes)
    data, names = attributes.pop("_data"), attributes.pop("_names", ())
    if "_samples" not in attributes:
        return attributes, data, names
    public = {name: value for name, value in attributes.items() if not name.startswith("_")}
    return public, _state_from_inner_objects(data, attributes), names


def _state_from_inner_objects(data: Any, attributes: State) -> State:
    """Return the format 1 state of an accumulator that the first release pickled."""
    state = {name: attributes[f"_{name}"] for name in ("samples", "outputs", "has_labels")}
    state |= {"format_version": 1, "in_features": attributes["in_features"]}
    if "scatter" in vars(data):
        return state | vars(data) | {"kind": "moments", "weighted_rows": data.count}
    if data.count:
        *whole, last = data._segments
        state["features"] = torch.cat([*whole, last[: len(last) - data._unused]])
        state["targets"] = torch.cat(data._targets)
        pairs = zip(data._targets, data._weights, strict=True)
        weights = [torch.ones(len(targets), device=targets.device) if own is None else own for targets, own in pairs]
        state["sample_weight"] = torch.cat(weights)
    return state | {"kind": "rows"}


def accumulator_state(state: Mapping[str, Any], version: int, folds: int) -> Mapping[str, Any]:
    """Return an accumulator's state in the latest layout.

    Formats 2 and 3 held square scatter matrices for all `folds`, and then for any rows of format 1, which had no fold.
    """
    if version == 1:
        if state["kind"] not in ("rows", "moments"):
            raise ValueError(f"its kind is {state['kind']!r}")
        if state["kind"] == "rows":
            return {name: value for name, value in state.items() if name not in _MOMENTS_OF_FORMAT_1}
        state = {
            **state,
            **{name: state[name][None] for name in ("weighted_rows", "total_weight", *_MOMENTS_OF_FORMAT_1)},
        }
        folds = 0
    if version > 3 or "scatter" not in state:
        return state
    scatter, width = state["scatter"], int(state["in_features"])
    if scatter.shape[1:] != (width, width):
        raise ValueError(f"scatter should be a real tensor of shape {(width, width)} for each fold")
    roots = scatter.diagonal(dim1=1, dim2=2).abs().sqrt()
    for matrix, own in zip(scatter, roots, strict=True):
        if ((matrix - matrix.T).abs_() > torch.outer(own, own).mul_(1e-6).add_(1e-150)).any():
            raise ValueError("no rows have such moments")
    triangles = torch.cat([scatter[:, row, : row + 1] for row in range(width)], 1)
    return {**state, "scatter": triangles, "folds": torch.tensor([*range(folds), -1][: len(scatter)], device="cpu")}
