"""One switch sends a small problem down a route that only a large one would take, and checks that it went there.

`forced("name")` is a context manager or a test's decorator. It fails if the route did not run, so a setting that has
stopped working cannot leave a test passing for nothing. Other files patch the package only to plant a fault,
or to stand in for the machine.
"""

import contextlib
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import torch

from torchsketchridge import _storage
from torchsketchridge._api.execution import Execution
from torchsketchridge._backend import cholesky, host, native, native_sweeps, products, speeds, tridiagonal
from torchsketchridge._backend.native_blocked import Lines
from torchsketchridge._backend.precision import HALF, INTEGER
from torchsketchridge._factorisations import cache, hat
from torchsketchridge._held_out import base as held_out
from torchsketchridge._held_out import by_downdates, by_factorisation, by_gram, by_splits, split_fits, stochastic_loo
from torchsketchridge._held_out.buckets import Bucket
from torchsketchridge._held_out.by_factorisation import ByFactorisation
from torchsketchridge._plan import costs, solves
from torchsketchridge._plan import held_out as held_out_plan
from torchsketchridge._problem import small
from torchsketchridge._problem.single import Problem
from torchsketchridge._readout import fitting, moment_gcv, rough_sums, store
from torchsketchridge._selection import banded, search
from torchsketchridge._solvers.direct.exact import SpotChecked
from torchsketchridge._solvers.iterative import Iterative
from torchsketchridge._solvers.krylov.basis import KrylovBasis
from torchsketchridge._solvers.krylov.pcg import Krylov
from torchsketchridge._solvers.sketch import sampling
from torchsketchridge._solvers.sweeps.coordinate_descent import Sweeping
from torchsketchridge._solvers.sweeps.deflation import Subspace
from torchsketchridge._storage import chunked, compressed


@dataclass(frozen=True)
class Route:
    """A route has run once `owner.function` has been called, and `shows(result, *arguments)` was true."""

    settings: list  # of (owner, name, value)
    owner: object
    function: str
    shows: object = lambda *_: True


def returning(value):
    return lambda *_, **__: value


def _took_the_tridiagonal_form_if_it_could(maker, method, *_):
    workspace = method._problem.workspace
    has_no_such_form = not workspace.design.is_dual or workspace.factorisations.has_qr
    return isinstance(maker, hat._ByTridiagonal) or has_no_such_form


def _by_splits(route, by_cholesky=False):
    settings = [
        (held_out_plan, "route_for_splits", returning(route)),
        (held_out_plan, "prefers_cholesky", returning(by_cholesky)),
    ]
    if by_cholesky:
        return Route(settings, by_gram, "cholesky_or_nan")
    return Route(settings, by_splits.BySplits, "_by_route", lambda _, __, taken, *___: taken == route)


def _in_blocks_of(elements, speeds_name):
    smaller = replace(getattr(speeds, speeds_name), block_elements=elements)
    return Route([(speeds, speeds_name, smaller)], _storage.Storage, "block_elements", lambda size, *_: size < 1 << 20)


def _rough_gram(precision, *settings):
    def starts_roughly(facts, _):
        return facts.holds_rough_gram if facts.factorised else facts.speeds.rough and facts.fits_single

    settings = [*settings, (solves, "starts_roughly", starts_roughly)]
    return Route(settings, cache.Factorisations, "gram", lambda gram, *_: gram.precision == precision)


def _estimating(steps):
    return Route([(held_out_plan, "estimate_steps", returning(steps))], stochastic_loo.StochasticLOO, "__init__")


def _changing_course(corrector, **seconds):
    settings = [(costs, name, returning(value)) for name, value in seconds.items()]
    return Route(settings, corrector, "propose", lambda _, self, *__: self.is_out_of_steps)


def sweep_layout(height, threads):
    def shows(_, rows, terms, *others):
        return (terms.inverses.shape[1], others[-1]) == (height, threads)

    return Route([(solves, "sweep_layout", returning((height, threads)))], native_sweeps.DenseRows, "sweep", shows)


def kernel_width(vector_bytes):
    settings = [(native, "VECTOR_BYTES", vector_bytes)]
    return (
        Route(settings, native, "launch")
        if vector_bytes
        else Route(settings, native, "accepts", lambda yes, _: not yes)
    )


_KERNELS_AT_ANY_SIZE = native, "_MIN_ELEMENTS", 0
ROUTES = {
    # Solving
    "no shortcut": Route([(small, "_MOST_ELEMENTS", 0)], Problem, "_build_design"),
    "own precision first": Route(
        [(costs, "_FLOAT64_IS_FREE", 0)], costs, "first_dtype", lambda dtype, facts, *_: dtype == facts.precision
    ),
    "spot check": Route([(solves, "MANY_TARGETS", 0)], SpotChecked, "check"),
    "iterate": Route([(costs, "direct_seconds", returning(10.0))], Iterative, "propose"),
    "sweep": Route([(costs, "sweep_seconds", returning(1e-4))], Sweeping, "correct"),
    "leave PCG": _changing_course(Krylov, direct_seconds=0.02, krylov_steps=1),
    "leave sweeps": _changing_course(
        Sweeping, direct_seconds=0.01, sweep_seconds=1e-3, sweeps=1, krylov_step_seconds=1e-3
    ),
    "groups of targets": Route(
        [(solves, "_MOST_TARGETS_TOGETHER", 2), (solves, "_SMALLEST_USEFUL_SKETCH", 2)],
        Iterative,
        "group_targets",
        lambda groups, *_: len(groups) > 1,
    ),
    "restarts": Route([(solves, "basis_capacity", lambda _, vectors: 4 * vectors + 8)], KrylovBasis, "shrink"),
    "deflate": Route(
        [
            (solves, "MIN_MEAN_SQUARED_COSINE", 0),
            (solves, "deflation_sizes", lambda rows, *_: [(rows // 3, 1), (rows // 2, rows // 4)] * (rows > 11)),
        ],
        Subspace,
        "at_alpha",
        lambda parts, *_: parts[0].shape[1] > 0,
    ),
    "draws in groups": Route(
        [(sampling, "_MULTINOMIAL_LIMIT", 4)], torch, "multinomial", lambda _, weights, *__: len(weights) <= 4
    ),
    # Products
    "kernels": Route([_KERNELS_AT_ANY_SIZE], native, "launch"),
    "no kernels": replace(
        kernel_width(0), settings=[(native, "VECTOR_BYTES", 0), (products, "_STREAM_MIN_ELEMENTS", 200)]
    ),
    "small blocks": _in_blocks_of(400, "HOST"),
    "small blocks on a device": _in_blocks_of(1 << 13, "_ACCELERATOR"),
    "medium blocks on a device": _in_blocks_of(1 << 16, "_ACCELERATOR"),
    "small sums": Route([(products, "_block_elements", returning(100))], products, "float64_blocks"),
    "small tiles": Route([(products, "_GRAM_TILE", 8)], products, "strips", lambda strips, _: len(strips) > 1),
    "inverted blocks": Route(
        [(cholesky, "_INVERTED_BLOCK", 4), (cholesky, "PANEL_WIDTH", 16)], cholesky, "_inverted_blocks"
    ),
    "padded vectors": Route([(products, "_LARGE_ON_ACCELERATOR", 0)], products, "_thin_on_accelerator"),
    "small panels": Route([(compressed, "_SMALLEST_PANEL", 100)], compressed.Compressed, "panels"),
    "small reads": Route(
        [(chunked, "_TILE_ELEMENTS", (200, 200))],
        chunked.Chunked,
        "_row_tiles",
        lambda _, X: np.prod(X.values.tile) <= 200,
    ),
    "tensor cores": _rough_gram(HALF, (speeds, "_ACCELERATOR", replace(speeds._ACCELERATOR, rough=HALF))),
    "integers": _rough_gram(INTEGER, _KERNELS_AT_ANY_SIZE),
    "leave out in integers": Route(
        [(solves, "unchecked_precision", returning(INTEGER))], solves, "unchecked_precision"
    ),
    "blocked products": Route([_KERNELS_AT_ANY_SIZE, (native, "THIN", 0)], Lines, "times"),
    "integer steps": Route(
        [
            _KERNELS_AT_ANY_SIZE,
            (native, "THIN", 0),
            (solves, "steps_roughly", lambda facts, _: facts.precision == torch.float32),
        ],
        Lines,
        "times",
        lambda _, *arguments: arguments[-1] == INTEGER,
    ),
    "no float64": Route(
        [(host, "_WITHOUT_FLOAT64", {"meta"})],
        Execution,
        "__init__",
        lambda _, __, given, *___: given.device != given.format.device,
    ),
    # Choosing alpha
    "spectrum": Route(
        [(held_out_plan, "prefers_tridiagonal", returning(False))],
        ByFactorisation,
        "_maker",
        lambda maker, *_: not isinstance(maker, hat._ByTridiagonal),
    ),
    "tridiagonal": Route(
        [
            (held_out_plan, "prefers_tridiagonal", lambda facts, *_: facts.is_dual),
            (cache, "SMALLEST_FOR_TRIDIAGONAL", 0),
        ],
        ByFactorisation,
        "_maker",
        _took_the_tridiagonal_form_if_it_could,
    ),
    "narrow bands": Route(
        [(tridiagonal, "BLOCK", 8), (tridiagonal, "_STRIP", 20)], tridiagonal, "block_size", lambda size, *_: size <= 16
    ),
    **{f"splits by {route.value}": _by_splits(route) for route in held_out_plan.Route},
    "splits by cholesky": _by_splits(held_out_plan.Route.GRAM, by_cholesky=True),
    "residuals made again": Route(
        [(held_out, "_KEPT_ELEMENTS", 0)], held_out.HeldOutMethod, "curve", lambda curve, *_: curve.parts is None
    ),
    "few targets at a time": Route(
        [(held_out, "_CHUNK_ELEMENTS", 1)], held_out.CVTargets, "batches", lambda batches, *_: len(batches[0][1]) > 1
    ),
    "small pieces": Route(
        [(owner, "PIECE_ELEMENTS", 100) for owner in (by_downdates, by_factorisation, split_fits)],
        Bucket,
        "pieces",
        lambda pieces, *_: len(pieces) > 1,
    ),
    "estimate": _estimating(1000),
    "estimate in few steps": _estimating(1),
    "estimate in usual steps": _estimating(100),
    "no guard on hidden loss": Route(
        [(stochastic_loo, "_MOST_HIDDEN", np.inf)], stochastic_loo.StochasticLOO, "_is_trusted"
    ),
    "no guard on near ties": Route([(stochastic_loo, "_TIE", np.inf)], stochastic_loo.StochasticLOO, "_is_trusted"),
    "no room to leave out": Route([(held_out_plan, "can_leave_out", returning(False))], search, "random_folds"),
    "few bands tried": Route(
        [(held_out_plan, "band_points", lambda _, blocks, *__: blocks + 4)],
        banded._Search,
        "_proposals",
        lambda _, search, budget, __: budget == len(search._free) + 4,
    ),
    # The head
    "moments": Route([(fitting, "_FREE_BYTES", 0)], fitting.Fitting, "_to_moments"),
    "gcv by a band": Route([(moment_gcv, "_LARGEST_SPECTRUM", 0)], moment_gcv.ResidualSums, "_by_band"),
    "float32 sums": Route([(rough_sums, "_FEWEST_COLUMNS", 32)], rough_sums, "_in_float32"),
    "small segments": Route(
        [(store, "_SEGMENT_BYTES", 1 << 18)], store.Store, "plus", lambda found, *_: len(found.segments) > 1
    ),
}
AS_IF_LARGE = "no shortcut", "own precision first"


@contextlib.contextmanager
def watching(owner, function, record):
    """Call `record(result, *arguments)` after each call of a function or method that returns."""
    original = getattr(owner, function)

    def wrapper(*arguments, **options):
        result = original(*arguments, **options)
        record(result, *arguments)
        return result

    with mock.patch.object(owner, function, wrapper):
        yield


@contextlib.contextmanager
def calls_of(owner, function):
    """Give the list of the positional arguments of each call that has been made."""
    calls = []
    with watching(owner, function, lambda _, *arguments: calls.append(arguments)):
        yield calls


@contextlib.contextmanager
def allowed(*routes):
    """Apply these routes' settings, for random problems that may have no use for them."""
    with contextlib.ExitStack() as stack:
        for route in routes:
            for setting in _looked_up(route).settings:
                stack.enter_context(mock.patch.object(*setting))
        yield


@contextlib.contextmanager
def forced(*routes):
    """Apply these routes' settings, and fail unless each of them runs."""
    waiting = dict(enumerate(routes))

    def watch(number, route):
        def record(result, *arguments):
            if number in waiting and route.shows(result, *arguments):
                del waiting[number]

        return watching(route.owner, route.function, record)

    with allowed(*routes), contextlib.ExitStack() as stack:
        for number, route in enumerate(routes):
            stack.enter_context(watch(number, _looked_up(route)))
        yield
    assert not waiting, f"These routes did not run: {list(waiting.values())}"


def _looked_up(route):
    return ROUTES[route] if isinstance(route, str) else route
