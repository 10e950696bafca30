import copy
import io
import pickle

import pytest
import scipy.sparse as sp
import torch
from oracle import errors, make_problem, numpy, solve
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchsketchridge import PCG, SketchedRidgeHead, ridge_cv
from torchsketchridge._problem import single


@pytest.fixture
def data():
    X, scores = make_problem(50, 120, 4, dtype=torch.float32)
    return X, scores.argmax(1)


def assert_fitted_to(head, X, y, alpha, **options):
    coef, intercept = solve(X, y, alpha, **options)
    assert errors(head.weight.T, coef).max() < 1e-3
    assert head.bias is None or abs(numpy(head.bias) - intercept).max() < 1e-3


@pytest.mark.parametrize("bias", [True, False])
def test_labels_are_one_hot_and_floats_regress(device, data, bias):
    X, labels = data
    head = SketchedRidgeHead(120, 5, 3.0, bias=bias, solver=PCG(), device=device)
    weight = head.weight
    assert head.fit(X.to(device), labels) is head and head.weight is weight and head.alpha_ == 3
    assert_fitted_to(head, X, torch.eye(5)[labels], 3.0, fit_intercept=bias)
    assert head(X.to(device)).argmax(1).tolist() == labels.tolist()
    one = SketchedRidgeHead(120, 1, 3.0, bias=bias, device=device).fit(X, labels)
    assert_fitted_to(one, X, labels, 3.0, fit_intercept=bias)


def test_auto_is_ridge_cv_and_any_storage_fits(data):
    X, labels = data
    head = SketchedRidgeHead(120, 4, calibrate=False).fit(sp.csr_array(X.numpy()), labels.numpy())
    assert head.alpha_ == pytest.approx(ridge_cv(X, torch.eye(4)[labels]).alpha)
    assert_fitted_to(head, X, torch.eye(4)[labels], head.alpha_)


def test_gradients_pass_through_forward_but_not_fit(data):
    X = data[0].requires_grad_()
    head = SketchedRidgeHead(120, 4).fit(X * 2, data[1])
    head(X).sum().backward()
    assert torch.allclose(X.grad[0], head.weight.sum(0)) and not any(p.requires_grad for p in head.parameters())


def test_state_dict_is_that_of_a_linear_layer(data):
    head, linear, fresh = SketchedRidgeHead(120, 4).fit(*data), nn.Linear(120, 4), SketchedRidgeHead(120, 4)
    linear.load_state_dict(head.state_dict())
    fresh.load_state_dict(linear.state_dict())
    assert torch.equal(fresh(data[0]), head(data[0])) and fresh.alpha_ is None


def test_an_unfitted_head_raises_even_after_a_round_trip(data):
    file, loaded = io.BytesIO(), nn.Sequential(SketchedRidgeHead(120, 4).fit(*data))
    torch.save(nn.Sequential(SketchedRidgeHead(120, 4)).state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    with pytest.raises(RuntimeError, match="not fitted"):
        loaded(data[0])


def test_copies_compile_and_export(data):
    head, X = SketchedRidgeHead(120, 4).fit(*data), data[0]
    exported = torch.export.export(head, (X,)).module()
    compiled = torch.compile(head, fullgraph=True, backend="aot_eager")
    for twin in (copy.deepcopy(head), pickle.loads(pickle.dumps(head)), exported, compiled):
        assert torch.allclose(twin(X), head(X))
    assert torch.allclose(copy.deepcopy(head).to(torch.float64)(X.double()).float(), head(X), atol=1e-5)


def interrupt(*_):
    raise KeyboardInterrupt


def test_a_failed_or_interrupted_fit_changes_nothing(data, monkeypatch):
    X, labels = data
    head = SketchedRidgeHead(120, 4, 1.0, dtype=torch.float16).fit(X, labels)
    before = copy.deepcopy(head.state_dict())
    for features, targets, message in [
        (X[:, :7], labels, r"features has shape \(50, 7\).*in_features=120"),
        (X.view(50, 10, 12), labels, "Flatten"),
        (X / 0, labels, "inf"),
        (X, labels + 1, "label 4.*out of range"),
        (X, labels - 1, "label -1"),
        (X, labels.float(), "out_features=4"),
        (X, None, "targets is None"),
        (X, torch.randn(50, 4) * 1e9, "float16, cannot hold"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.fit(features, targets)
    head.solver = PCG()  # which a tiny problem's shortcut does not serve
    monkeypatch.setattr(single, "solve_system", interrupt)
    with pytest.raises(KeyboardInterrupt):
        head.fit(2 * X, labels)
    assert all(torch.equal(value, before[name]) for name, value in head.state_dict().items())


@pytest.mark.parametrize(
    "arguments",
    [{"in_features": 0}, {"alpha": "best"}, {"alpha": -1}, {"alpha": [1, 2]}, {"tol": 2}, {"dtype": torch.int64}],
)
def test_arguments_are_checked_when_built(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        SketchedRidgeHead(**{"in_features": 5, "out_features": 3, **arguments})


class Backbone(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(1, 6, 3), nn.BatchNorm2d(6), nn.Dropout(0.5), nn.ReLU())

    def forward(self, pixel_values):
        assert not torch.is_grad_enabled()
        return self.layers(pixel_values)


@pytest.fixture
def images():
    return torch.randn(45, 1, 6, 6), torch.arange(45) % 3


FORMS = {
    "tuples": lambda x, y: (x, y),
    "named": lambda x, y: {"pixel_values": x, "labels": y, "id": list(range(len(y)))},
    "other keys": lambda x, y: {"image": x, "target": y, "path": ["a"] * len(y)},
    "keywords": lambda x, y: [{"pixel_values": x}, y],
}


@pytest.mark.parametrize("form", FORMS)
def test_fit_loader_equals_fit_in_eval_mode(images, form):
    backbone = Backbone()
    backbone.layers[1].eval()
    loader = (FORMS[form](*batch) for batch in DataLoader(TensorDataset(*images), 7))
    head = SketchedRidgeHead(96, 3, 2.0).fit_loader(loader, backbone)
    assert [module.training for module in backbone.layers] == [True, False, True, True]
    with torch.no_grad():
        assert_fitted_to(head, backbone.eval()(images[0]).flatten(1), torch.eye(3)[images[1]], 2.0)


def test_fit_loader_moves_batches_and_takes_half_precision_and_weights(device, images):
    weights = torch.rand(45)
    loader = DataLoader(TensorDataset(*images, weights), 8)

    def backbone(x):
        assert x.device == device
        return x.bfloat16()

    for feature_device in (None, "cpu"):
        head = SketchedRidgeHead(36, 3, 2.0, device=device)
        head.fit_loader(loader, backbone, unpack=tuple, feature_device=feature_device)
        assert_fitted_to(head, images[0].flatten(1).bfloat16(), torch.eye(3)[images[1]], 2.0, sample_weight=weights)


def test_a_bad_batch_is_named_and_the_modes_come_back(images):
    (x, y), backbone, head = images, Backbone(), SketchedRidgeHead(96, 3)
    for batch, message in [
        ((x * torch.nan, y), "Batch 1.*features contains NaN"),
        ((x[..., 1:], y), "Batch 1.*in_features=96"),
        ((x, y + 1), "Batch 1.*label 3"),
        ((x, y[1:]), "Batch 1.*45 samples"),
        ((x, torch.eye(3)[y]), "Batch 1.*one kind"),
        (x, "Batch 1.*it is a Tensor.*unpack="),
        ((x, y, y), "3 items"),
        ({"a": x, "b": y}, r"keys \['a', 'b'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.fit_loader([(x, y), batch], backbone)
        assert backbone.training and head.alpha_ is None
    with pytest.raises(ValueError, match="no batches"):
        head.fit_loader([], backbone)
    with pytest.raises(ValueError, match="dict, not one tensor"):
        head.fit_loader([(x, y)], lambda x: {"maps": x})


def test_fit_loader_undoes_an_overridden_train():
    class Adapter(nn.Identity):
        def train(self, mode=True):
            self.merged = not mode
            return super().train(mode)

    backbone = nn.Sequential(Adapter(), Adapter()).train()
    backbone[1].eval()
    SketchedRidgeHead(6, 2, 1.0).fit_loader([(torch.randn(8, 6), torch.arange(8) % 2)], backbone)
    assert [(module.training, module.merged) for module in backbone] == [(True, False), (False, True)]


def test_common_slips_with_loaders():
    X, labels = torch.randn(8, 6), torch.arange(8) % 2
    with torch.inference_mode():
        head = SketchedRidgeHead(6, 2, 1.0)
    dataset = TensorDataset(X, labels)
    with pytest.raises(ValueError, match="fit_loader"):
        head.fit(DataLoader(dataset))
    with pytest.raises(ValueError, match="pass DataLoader"):
        head.fit_loader(dataset)
    with pytest.raises(ValueError, match="only this rank's rows.*group="):
        head.fit_loader(DataLoader(dataset, 4, sampler=torch.utils.data.DistributedSampler(dataset, 2, 0)))
    assert_fitted_to(head.fit(X, labels), X, torch.eye(2)[labels], 1.0)
