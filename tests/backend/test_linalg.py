import numpy as np
import pytest
import torch
from routes import allowed, forced, kernel_width

from torchsketchridge._backend import factor, native, products, tridiagonal

WIDTHS = [
    pytest.param(width, marks=pytest.mark.skipif(width > native.VECTOR_BYTES, reason="kernel not available"))
    for width in (0, 32, 64)
]


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("shape", [(5, 7001), (1031, 37), (259, 4163), (2100, 515)])
@pytest.mark.parametrize(
    ("stored", "working"), [("float32", "float32"), ("float32", "float64"), ("float64", "float64")]
)
def test_products_match_numpy(width, shape, stored, working):
    rng = np.random.default_rng(0)
    padded = rng.standard_normal((shape[0] + 1, shape[1] + 3)).astype(stored)
    for matrix in (padded, padded[1:, 3:], padded[1:, 3:].T):
        for k in (1, 4, 7, 13, 60):
            thin = rng.standard_normal((matrix.shape[1], k)).astype(working)
            with allowed(kernel_width(width)):
                found = products.matmul(torch.from_numpy(matrix), torch.from_numpy(thin)).numpy()
            assert found.dtype == working
            slack = 200 * np.finfo(working).eps * matrix.shape[1] ** 0.5
            np.testing.assert_allclose(found, matrix.astype(float) @ thin, rtol=0, atol=slack)


@pytest.mark.skipif(not native.VECTOR_BYTES, reason="kernel not available")
@pytest.mark.parametrize("shape", [(1031, 37), (19, 4163)])
def test_moments_match_numpy(shape):
    matrix, weights, shift = torch.randn(shape), torch.rand(shape[0]).double(), torch.randn(shape[1]).double()
    centred = matrix.numpy() - shift.numpy()
    expected = [weights.numpy() @ centred, weights.numpy() @ centred**2]
    np.testing.assert_allclose(native.Matrix(matrix, column_shift=shift).moments(weights), expected, atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@forced("small sums")
def test_float64_sums_in_blocks_leave_the_matrix_alone(dtype):
    for matrix in (torch.randn(47, 9, dtype=dtype), torch.randn(120, 47, dtype=dtype).T):
        vector, values = torch.randn(47).double(), matrix.numpy().astype(float)
        np.testing.assert_allclose(products.squared_column_norms(matrix), (values**2).sum(0), rtol=1e-13)
        np.testing.assert_allclose(products.precise_dot(vector, matrix), vector.numpy() @ values, atol=1e-13)


@forced("small tiles")
def test_tiled_gram():
    block = torch.randn(75, 200, dtype=torch.float64)
    np.testing.assert_allclose(products.gram(block), block.numpy() @ block.numpy().T, atol=1e-11)


@pytest.mark.parametrize("size", [3, 8, 9, 16, 45, 75])
@pytest.mark.parametrize("kind", ["full", "low rank", "diagonal", "zero rows"])
@forced("narrow bands")
def test_the_tridiagonal_form_inverts_every_shift(size, kind):
    block = torch.randn(size, 2 if kind == "low rank" else 200, dtype=torch.float64)
    block[: size // 2] *= kind != "zero rows"
    matrix = (block @ block.T).diag().diag() if kind == "diagonal" else block @ block.T
    band, right = tridiagonal.BlockTridiagonal(matrix), torch.randn(size, 3, dtype=torch.float64)
    for shift in (0.01, 100.0):
        factor, inverse = band.shifted(shift), np.linalg.inv(matrix.numpy() + shift * np.eye(size))
        solved = band.rotate_back(factor.solve(band.rotate(right)))
        np.testing.assert_allclose(solved, inverse @ right.numpy(), atol=1e-8)
        np.testing.assert_allclose(
            sum(root.square().sum(0) for root in band.inverse_root(factor)), inverse.diagonal(), rtol=1e-9
        )
    assert next(band.inverse_root(band.shifted(-1e4))).isnan().all()


@pytest.mark.parametrize("values", [np.ones(300), np.r_[1e-9, np.ones(299)], np.logspace(-6, 3, 300)])
def test_the_floor_is_a_little_under_the_smallest_eigenvalue(values):
    diagonal = torch.tensor(values)[:, None]
    floor = factor.smallest_eigenvalue_bound(lambda vectors: vectors / diagonal, 300, torch.device("cpu"))
    assert values.min() / 5 < floor <= values.min()


def test_operands_whose_memory_is_not_their_value():
    matrix, thin = torch.randn(300, 300), torch.randn(300, 3)
    for left in (matrix, matrix.T):
        np.testing.assert_allclose(
            products.matmul(left, torch._neg_view(thin)), -left.numpy() @ thin.numpy(), atol=1e-3
        )
        assert not products.matmul(left, torch._efficientzerotensor(300, 3)).any()
