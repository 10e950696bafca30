"""Memory as a promise: what is never copied, and what is refused before it starts."""

from peak_memory import extra_bytes


def test_a_dense_x_is_never_copied():
    setup = "X, y = torch.randn(500, 100_000), torch.randn(500, 2); half = X.half()"
    works = [
        "ridge(X, y, 1e5, solver=Exact())",
        "ridge(X.numpy(), y, 1e5, solver=PCG())",
        "ridge(half, y, 1e5, sample_weight=torch.arange(500) % 9)",
        "ridge_cv(X.T.reshape(-1, 500)[:, :250], torch.randn(100_000), [1.0, 1e9])",
    ]
    assert max(extra_bytes(setup, *works)) < 200e6 / 2
