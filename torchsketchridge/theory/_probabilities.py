"""Users can ask for the sampling probabilities themselves."""

from typing import Any

import torch
from torch import Tensor

from .._api.arguments import NO_TARGETS
from .._api.problem import SingleUseProblem
from .._backend.memory import refusing_exhaustion
from .._checks.values import check_count
from .._solvers.sketch.schemes import NEED_TARGETS, Sampler, SamplingScheme, check_scheme


@refusing_exhaustion
@torch.no_grad()
def sampling_probabilities(
    X: Any,
    y: Any = None,
    alpha: Any = 1.0,
    *,
    scheme: SamplingScheme,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    pilot_size: int | None = None,
    penalty_factor: Any = None,
    standardize: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | int | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Return the probability with which a sketch draws each column.

    Below, `aᵢ` is column `i` of X after centring, weighting and scaling by any penalty factors,
    `M = XXᵀ + alpha·I`, and `bᵢ` is the norm of row `i` of the exact coefficients of those columns.

    | `scheme` | in the paper | proportional to | needs |
    |---|---|---|---|
    | `"uniform"` | UNI | 1 | nothing |
    | `"column_norm"` | COL | `‖aᵢ‖²` | one pass |
    | `"leverage"` | LEV | `aᵢᵀ(XXᵀ)⁺aᵢ`, at the numerical rank | a factorisation |
    | `"ridge_leverage"` | RLEV | `aᵢᵀM⁻¹aᵢ`, averaged over the distinct alphas | a factorisation |
    | `"optimal"` | OPL | `bᵢ·‖aᵢ‖` | `y` and an exact solve |
    | `"near_optimal"` | NOPL | the same, with `b` from a pilot sketch | `y` and two passes |
    | `"screening"` | RSIS | `bᵢ` | `y` and an exact solve |
    | `"min_variance"` | | `bᵢ·‖XᵀM⁻¹aᵢ‖`, which minimises the variance of `coef` | `y` and a factorisation |

    Args:
        X: one matrix, of any kind that `ridge` takes.
        y: the targets, for the schemes that need them.
        alpha: the penalty, as in `ridge`.
        scheme: a name from the table, or probabilities to check and normalise.
        fit_intercept: as in `ridge`.
        sample_weight: as in `ridge`.
        pilot_size: the size of the pilot of `"near_optimal"`; 1,000 by default.
        penalty_factor: as in `ridge`.
        standardize: as in `ridge`.
        dtype: as in `ridge`.
        device: as in `ridge`.
        generator: as in `ridge`.
        progress: as in `ridge`.

    Returns:
        `(p,)` probabilities that sum to one, in the dtype that `ridge` would return. If every score is zero
        they are uniform. For a `ColumnShard` they are this rank's part.
    """
    given = SingleUseProblem(
        "sampling_probabilities",
        X,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        penalty_factor=penalty_factor,
        standardize=standardize,
        dtype=dtype,
        device=device,
        generator=generator,
        progress=progress,
    )
    call = given.arguments.check_call(NO_TARGETS if y is None else y, alpha)
    with given.arguments.comm.failing_together():
        if pilot_size is not None:
            check_count(pilot_size, "pilot_size")
        if y is None and isinstance(scheme, str) and scheme in NEED_TARGETS:
            raise ValueError(f"y is None, but scheme={scheme!r} needs the targets: pass y, or use 'column_norm'.")
        scheme = check_scheme(scheme)
    given.arguments.require_same(scheme=scheme if isinstance(scheme, str) else "given", pilot_size=pilot_size)
    with given.opened() as problem:
        system = problem.system(problem.targets(call.y), call.host_alpha, None)
        return given.arguments.format.restore(Sampler(problem.workspace, scheme, pilot_size).probabilities(system))
