"""`ridge` under `torch.func`, in forward mode and compiled, each against a solve by hand."""

import pytest
import torch
from routes import allowed, calls_of
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vjp, vmap
from torch.testing import assert_close

from torchsketchridge import ColumnBlocks, ConvergenceWarning, Sketch, SketchedRidgeHead, ridge, ridge_cv
from torchsketchridge._problem.small import SmallTasks

SHAPES = [(6, 11), (13, 4)]
EVERY = 0, 1, 2, 3, 4


def inputs(n, p, *batch):
    X, y = torch.randn(*batch, n, p).double() + 2, torch.randn(*batch, n, 2).double()
    weights = torch.rand(*batch, n).double() + 0.5
    weights[..., 1] = 0
    return X, y, torch.rand(*batch, 2).double() + 0.3, weights, torch.rand(p).double() + 0.5


def by_hand(X, y, alpha, weights=None, factors=None, standardize=False):
    weights = torch.ones_like(X[:, 0]) if weights is None else weights
    factors = torch.ones_like(X[0]) if factors is None else factors
    shares = weights / weights.sum()
    A, B = X - shares @ X, y - shares @ y
    penalties = torch.diag(factors * (shares @ A.square() if standardize else 1))
    systems = (A.T * weights) @ A + alpha[:, None, None] * penalties
    coef = (torch.linalg.inv(systems) @ ((B.T * weights) @ A)[..., None])[..., 0].T
    dual = weights[:, None] * (B - A @ coef) / alpha
    return torch.cat([coef, (shares @ y - shares @ X @ coef)[None], dual])


def ours(X, y, alpha, weights=None, factors=None, standardize=False):
    solution = ridge(X, y, alpha, sample_weight=weights, penalty_factor=factors, standardize=standardize)
    return torch.cat([solution.coef, solution.intercept[None], solution.dual])


def loss_of(solve):
    return lambda *given: solve(*given).sin().sum()


TRANSFORMS = {
    "grad": lambda solve, given: grad(loss_of(solve), EVERY[: len(given)])(*given),
    "vjp": lambda solve, given: (lambda value, pull: pull(value.cos()))(*vjp(solve, *given)),
    "jacrev": lambda solve, given: jacrev(solve, EVERY[: len(given)])(*given),
    "jvp": lambda solve, given: jvp(solve, given, tuple(part.cos() for part in given)),
    "jacfwd": lambda solve, given: jacfwd(solve, EVERY[: len(given)])(*given),
    "hessian": lambda solve, given: hessian(loss_of(solve), (0, 2, 3)[: len(given) - 1])(*given),
    "grad of grad": lambda solve, given: grad(lambda *own: grad(loss_of(solve))(*own).square().sum(), (0, 2))(*given),
}


@pytest.mark.parametrize("count", [3, 4, 5], ids=["plain", "weights", "factors"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_each_transform_equals_a_solve_by_hand(transform, shape, count):
    given = inputs(*shape)[:count]
    assert_close(transform(ours, given), transform(by_hand, given), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("transform", ["grad", "jvp"])
def test_derivatives_pass_through_standardize(transform, shape):
    given = inputs(*shape)
    found, expected = (TRANSFORMS[transform](lambda *own, f=f: f(*own, True), given) for f in (ours, by_hand))
    assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("routes", [(), ("no shortcut",)])
@pytest.mark.parametrize("dims", [(0, 0, 0, 0), (0, None, None, None), (None, 0, 0, None), (None, None, None, 0)])
@pytest.mark.parametrize("shape", SHAPES)
def test_vmap_over_any_arguments_and_around_gradients(shape, dims, routes):
    given = [part if dim == 0 else part[0] for part, dim in zip(inputs(*shape, 3), dims, strict=False)]

    def results(solve):
        mapped = vmap(solve, dims)
        return mapped(*given), vmap(grad(loss_of(solve), EVERY[:4]), dims)(*given), grad(loss_of(mapped), 2)(*given)

    with allowed(*routes):
        assert_close(results(ours), results(by_hand), rtol=1e-5, atol=1e-6)


def test_nested_maps_and_ordinary_autograd_around_them():
    X, y, alpha, *_ = inputs(6, 11, 2, 3)
    X.requires_grad_()
    found, expected = (vmap(vmap(solve), 1)(X, y, alpha) for solve in (ours, by_hand))
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(values.sin().sum(), X) for values in (found, expected)))


def test_dual_numbers():
    X, y, alpha, *_ = inputs(6, 11)
    with forward_ad.dual_level():
        moving = forward_ad.make_dual(X, X.cos())
        assert_close(*(forward_ad.unpack_dual(solve(moving, y, alpha)).tangent for solve in (ours, by_hand)))


def test_one_target_in_float32_predicts_and_reports():
    X, y, query = torch.randn(4, 6, 11), torch.randn(4, 6), torch.randn(3, 11)

    def solve(X, y):
        solution = ridge(X, y, 2)
        assert solution.converged and solution.alpha == 2
        return solution.predict(query.numpy()), solution.error_bound

    found, bounds = vmap(solve)(X, y)
    fits = vmap(by_hand, (0, 0, None))(X, y[..., None], torch.tensor([2.0]))[..., 0]
    assert_close(found, fits[:, :11] @ query.T + fits[:, 11:12], rtol=1e-3, atol=1e-4)
    assert bounds.shape == (4, 1) and (bounds < 1e-3).all()


def test_a_mapped_gradient_factorises_once():
    with calls_of(SmallTasks, "__init__") as made:
        vmap(grad(loss_of(ours)))(*inputs(6, 11, 5)[:3])
    assert [X.shape for _, X, *_ in made] == [(5, 6, 11)]


def test_a_mapped_solve_warns_and_refuses_as_a_batch_does():
    X, y = torch.randn(3, 6, 11), torch.randn(3, 6)
    with pytest.warns(ConvergenceWarning, match="3 of 3 targets"):
        vmap(lambda X, y: ridge(X, y, tol=1e-12).coef)(X, y)
    X[1, 2, 3] = torch.nan
    with pytest.raises(ValueError, match="problem 1 of the batch.*NaN"):
        vmap(lambda X, y: ridge(X, y).coef)(X, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: grad(lambda y: ridge_cv(X, y).solution.coef.sum())(y), "only through ridge"),
        (lambda X, y: grad(lambda X: SketchedRidgeHead(9, 1, 2.0).fit(X, y)(X).sum())(X), "only through ridge"),
        (lambda X, y: grad(lambda y: ridge(ColumnBlocks(X, X), y).coef.sum())(y), "one dense tensor"),
        (lambda X, y: grad(lambda y: ridge(X, y, solver=Sketch(5)).coef.sum())(y), "Sketch"),
        (lambda X, y: grad(lambda y: ridge(X, y, 0.0).coef.sum())(y), "not smooth"),
        (lambda X, y: grad(lambda y: ridge(X, y[1:]).coef.sum())(y), "does not match"),
        (lambda X, y: jacfwd(jacfwd(lambda X: ridge(X, y).intercept))(X), "forward mode twice"),
        (lambda X, y: vmap(lambda f: ridge(X, y, penalty_factor=f).coef)(X.abs()), "loop over it"),
    ],
)
def test_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.randn(5, 9), torch.randn(5))


@pytest.mark.filterwarnings("ignore")  # torch warns of its own deprecations as it compiles
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_compiled_episode_equals_a_solve_by_hand(backend):
    X, y, alpha, *_ = inputs(6, 11)
    X.requires_grad_()
    compiled = torch.compile(lambda X: ridge(X.tanh(), y, alpha).predict(X).square().sum(), backend=backend)
    fit = by_hand(X.tanh(), y, alpha)
    losses = compiled(X), (X @ fit[:11] + fit[11]).square().sum()
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(loss, X) for loss in losses))
