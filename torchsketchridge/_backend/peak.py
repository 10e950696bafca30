"""These functions estimate the memory that each stage of a call holds at its peak, beyond its inputs.

These are functions of sizes alone, so a call can be refused before it reads a value. The constants were measured, and
`tests/backend/test_peak.py` holds those of the main calls near what they really take.
"""

import torch

from .memory import Need

# The matrices of the Gram matrix's size that each stage holds. A spectrum's come on top of the Gram matrix itself.
GRAM_COPIES, SPECTRUM_COPIES, QR_COPIES = 2.5, 4, 9
_FEWER_TARGETS = "Pass lazy_coef=True, which on wide X keeps no coefficients, or solve for fewer targets at a time."
_NO_GRAM = "Use fewer rows or columns, or solver=PCG() at a fixed alpha that is not tiny, which needs no Gram matrix."

# Solving


def design(rows: int, columns: int, covariates: int = 0) -> Need:
    """Estimate the statistics of X's rows and columns, and the regression of each column on the covariates."""
    records = Need(
        16 * rows + 56 * columns,
        f"a record of each of X's {rows:,} rows and {columns:,} columns",
        "Drop the empty columns, hash the features into fewer, or spread them with ColumnShard.",
    )
    return records + Need(
        covariates * max(24 * columns + 16 * rows, 56 * rows),
        f"fitting {covariates:,} unpenalised columns",
        "Give a penalty_factor of zero to fewer columns, and a small positive one to the others.",
    )


def coefficients(columns: int, targets: int, dtype: torch.dtype, cure: str = _FEWER_TARGETS) -> Need:
    purpose = f"a solution with {columns:,} × {targets:,} coefficients"
    return Need(columns * targets * dtype.itemsize, purpose, cure)


def solution(rows: int, columns: int, targets: int, dtype: torch.dtype) -> Need:
    """Estimate the coefficients, and the six float64 vectors of length n that refine each target."""
    own = coefficients(columns, targets, dtype)
    return Need(1.25 * own.size + 50 * rows * targets, own.purpose, own.cure)


def duals(rows: int, targets: int, dtype: torch.dtype) -> Need:
    purpose = f"a solution with {rows:,} × {targets:,} duals"
    return Need((rows * dtype.itemsize + 128) * targets, purpose, "Solve for fewer targets at a time.")


def batch_solution(count: int, rows: int, columns: int, targets: int, dtype: torch.dtype) -> Need:
    """Estimate the results of a batch, and the temporaries of one of its problems."""
    results = count * (1.25 * columns * dtype.itemsize + 8 * rows + 128)
    return Need(
        targets * (results + 16 * columns + 48 * rows),
        f"a solution with {count:,} × {columns:,} × {targets:,} coefficients",
        "Solve fewer problems, or fewer targets, at a time.",
    )


def gram(order: int, dtype: torch.dtype, copies: float = GRAM_COPIES, cure: str = _NO_GRAM) -> Need:
    """Estimate a stage that holds `copies` matrices of the Gram matrix's size."""
    return Need(copies * order**2 * dtype.itemsize, f"factorising a {order:,} × {order:,} Gram matrix in {dtype}", cure)


def predictions(rows: int, targets: int, dtype: torch.dtype) -> Need:
    purpose = f"making {rows:,} × {targets:,} predictions"
    return Need(rows * targets * dtype.itemsize, purpose, "Predict fewer rows or targets at a time.")


# Choosing alpha


def search(rows: int, targets: int, alphas: int, refit: Need | None = None) -> Need:
    """Estimate a search, and the refit during which its targets and predictions are still held.

    The second has room to spare for the gaps that the search leaves in the heap, since a late refusal wastes it all.
    """
    purpose = f"holding out {rows:,} rows for {targets:,} targets and {alphas:,} alphas"
    cure = "Use fewer targets or alphas at a time."
    losses = 64 * targets * alphas
    alone = Need(losses + rows * (28 * targets + 48), purpose, cure)
    return alone if refit is None else max(alone, refit + Need(losses + 32 * rows * targets, purpose, cure))


def block_grams(order: int, blocks: int, dtype: torch.dtype) -> Need:
    """Estimate a Gram matrix for each block, and the spectrum of their weighted sum."""
    return Need(
        (blocks * dtype.itemsize + 8 * SPECTRUM_COPIES) * order**2,
        f"a Gram matrix of order {order:,} for each of {blocks} blocks",
        "Join some blocks, or give penalty_factor one number for each block.",
    )


# Sketches


def sketch(rows: int, columns: int, size: int, dtype: torch.dtype) -> Need:
    """Estimate the distinct columns of a sketch, and the factorisation of their Gram matrix."""
    distinct = min(size, columns)
    factorised = 1.25 * rows * distinct + GRAM_COPIES * min(rows, distinct) ** 2
    return Need(factorised * dtype.itemsize + 24 * size, f"a sketch of size {size:,}", "Use a smaller size.")


def sketch_gradient(values: int) -> Need:
    return Need(32 * values, "the gradient of a Sketch", "Use the default solver, which copies no X.")


def covariances(rank: int, targets: int) -> Need:
    return Need(18 * targets * rank**2, f"the covariance of each of {targets:,} targets", "Pass fewer at a time.")


def dual_covariances(rows: int, targets: int) -> Need:
    return Need(18 * targets * rows**2, "dual()", "Use coef_variance() instead.")


# Heads


def head(width: int, outputs: int, itemsize: int) -> Need:
    cure = "If the outputs come from the largest label, number the classes from 0."
    return Need(width * outputs * itemsize, f"a head of {outputs:,} × {width:,} weights", cure)


def one_hot(rows: int, classes: int) -> Need:
    return Need(4 * rows * classes, f"coding {classes:,} classes", "Number the classes from 0.")


def features(rows: int, width: int, dtype: torch.dtype) -> Need:
    cure = "Use fewer rows or features, or half precision."
    return Need(rows * width * dtype.itemsize, f"holding another {rows:,} × {width:,} features", cure)


def moments(width: int, outputs: int, folds: int, block_elements: int = 0) -> Need:
    """Estimate new moments for some folds. The old ones stay until all are made, so that an interrupt loses nothing."""
    cure = "Use fewer features or outputs, or fit on all the rows at once."
    size = 8 * ((folds + 1.5) * width * (width + outputs) + block_elements)
    return Need(size, f"summing the moments of {width:,} features", cure)


def fit_to_moments(width: int, outputs: int, holds_out: bool) -> Need:
    """Estimate the sum of the folds' moments and its factorisation, and those of one fold if any is held out."""
    size = 8 * width * ((8 if holds_out else 5) * width + 8 * outputs)
    return Need(size, f"a fit to the moments of {width:,} features", "Use fewer features or outputs, or a fixed alpha.")
