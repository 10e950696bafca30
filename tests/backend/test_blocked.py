"""The blocked kernel against NumPy in float64, at each width of vector that this processor has."""

import numpy as np
import pytest
import torch
from routes import allowed, kernel_width

from torchsketchridge._backend import native
from torchsketchridge._backend.native_blocked import Lines
from torchsketchridge._backend.precision import DOUBLE, INTEGER, SINGLE, chain_rounding

WIDTHS = [width for width in (16, 32, 64) if min(32, native.VECTOR_BYTES) <= width <= native.VECTOR_BYTES]
pytestmark = pytest.mark.skipif(not WIDTHS, reason="needs the compiled kernels")


@pytest.fixture(autouse=True, params=WIDTHS)
def _width(request):
    with allowed(kernel_width(request.param)):
        yield


def relative_to_norms(found, left, right):
    left, right = left.double().numpy(), right.double().numpy()
    norms = np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=1))
    return np.abs(found.double().numpy() - left @ right.T) / norms


@pytest.mark.parametrize("shape", [(1, 40), (97, 385), (600, 1000), (20, 30_001)])
@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize(("precision", "most"), [(DOUBLE, 1e-14), (SINGLE, 3e-6), (INTEGER, 2 * INTEGER.roughness)])
def test_a_gram_matrix_has_the_digits_of_its_precision_in_rows_of_any_size(shape, is_transposed, precision, most):
    X = torch.randn(shape) * torch.logspace(-15, 15, shape[0])[:, None]
    found = Lines.of(X.T.contiguous().T if is_transposed else X).gram(precision)
    assert found.dtype == precision.accumulator and torch.equal(found, found.T)
    assert relative_to_norms(found, X, X).max() < most


@pytest.mark.parametrize("kind", ["equal", "spikes", "signs"])
def test_integer_sums_do_not_overflow(kind):
    X = {"equal": torch.ones(50, 2000), "spikes": torch.eye(50, 2000) * 1e6 + 1, "signs": torch.randn(50, 2000).sign()}
    assert relative_to_norms(Lines.of(X[kind]).gram(INTEGER), X[kind], X[kind]).max() < 2 * INTEGER.roughness


def test_integers_do_round_and_pass_nan_on():
    X = torch.randn(60, 500)
    assert relative_to_norms(Lines.of(X).gram(INTEGER), X, X).max() > 1e-5
    X[3, 7] = torch.nan
    assert Lines.of(X).gram(INTEGER).isnan().all(1).tolist() == [row == 3 for row in range(60)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_product_of_equal_terms_keeps_the_chain_that_the_check_counts_on(dtype):
    X, vectors = torch.full((3, 200_000), 0.1, dtype=dtype), torch.ones(200_000, 50, dtype=dtype)
    found = Lines.of(X).times(
        vectors, torch.empty(3, 50, dtype=torch.float64), SINGLE if dtype == torch.float32 else DOUBLE
    )
    most = chain_rounding(native.TRANSPOSED_CHAIN, dtype) + chain_rounding(200_000 / 192, torch.float64)
    assert (found / (200_000 * float(X[0, 0])) - 1).abs().max() < most


@pytest.mark.parametrize(("dtype", "low", "high"), [(torch.int8, -128, 128), (torch.uint8, 0, 256)])
@pytest.mark.parametrize("shifted", ["column_shift", "row_shift"])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_bytes_have_an_exact_gram_matrix(dtype, low, high, shifted, is_transposed):
    X = torch.randint(low, high, (130, 900)).to(dtype)
    means = X.double().mean(0 if shifted == "column_shift" else 1, keepdim=True)
    lines = Lines(native.Matrix(X, **{shifted: means.flatten()}), is_transposed)
    Z = (X - means).T if is_transposed else X - means
    of_lines, of_depth = torch.rand(len(Z), dtype=torch.float64) + 0.1, (torch.rand(Z.shape[1]) < 0.8).double() * 0.3
    assert lines.has_whole_gram(of_depth) and not lines.has_whole_gram(of_depth + 1)
    scaled = Z * of_lines[:, None] * of_depth
    assert relative_to_norms(lines.whole_gram(torch.float64, of_lines, of_depth), scaled, scaled).max() < 1e-14
