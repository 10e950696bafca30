"""A backbone runs in eval mode and is left as it was, however it is wrapped."""

import copy
import functools
import threading
import weakref

import oracle
import pytest
import torch
from torch import nn

from torchsketchridge import SketchedRidgeHead


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(6, 12), nn.BatchNorm1d(12), nn.Dropout(0.5))

    def encode(self, inputs):
        return nn.functional.dropout(self.layers(inputs), 0.5, self.training)

    def forward(self, inputs):
        return self.encode(inputs)


class Holder:
    def __init__(self, model):
        self.model = model

    def __call__(self, inputs):
        return self.model.encode(inputs)


def out_of_sight(model):
    reference = weakref.ref(model)
    return lambda inputs: reference()(inputs)


WRAPPERS = {
    "lambda": lambda model: lambda inputs: model(inputs),
    "method in a lambda": lambda model: lambda inputs: model.encode(inputs),
    "bound method": lambda model: model.encode,
    "partial": lambda model: functools.partial(Encoder.encode, model),
    "object": Holder,
    "out of sight": out_of_sight,
    "ensemble": lambda model: (lambda models: lambda inputs: sum(one.encode(inputs) for one in models))([model]),
    "attributes": lambda model: (lambda outer: lambda inputs: outer.model.model.encode(inputs))(Holder(Holder(model))),
    "keyword": lambda model: lambda inputs, *, own=model: own.encode(inputs),
}


@pytest.fixture
def data():
    return 3 + torch.randn(40, 6), torch.randn(40, 2)


def batches(inputs, targets):
    return zip(inputs.split(8), targets.split(8), strict=True)


def assert_fitted_in_eval_mode(head, model, inputs, targets):
    coef, _ = oracle.solve(model.eval()(inputs), targets, 1.0)
    assert oracle.errors(head.weight.T, coef).max() < 1e-3


@pytest.mark.parametrize("name", [*WRAPPERS, "unpack", "generator"])
def test_a_hidden_model_runs_in_eval_mode_and_is_restored(name, data):
    model, head = Encoder(), SketchedRidgeHead(12, 2, 1.0)
    model.layers[0].eval()
    before = copy.deepcopy(model)
    if name == "unpack":
        head.fit_loader(batches(*data), unpack=lambda batch: (model(batch[0]), batch[1]))
    elif name == "generator":
        head.fit_loader((model(inputs), targets) for inputs, targets in batches(*data))
    else:
        head.fit_loader(batches(*data), WRAPPERS[name](model))
    assert [part.training for part in model.modules()] == [part.training for part in before.modules()]
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert_fitted_in_eval_mode(head, before, *data)


def test_modes_are_restored_after_an_error(data):
    model = Encoder()
    with pytest.raises(ValueError, match="in_features"):
        SketchedRidgeHead(5, 2, 1.0).fit_loader(batches(*data), out_of_sight(model))
    assert all(part.training for part in model.modules())
    model(data[0])
    assert model.training  # the hook has gone


def test_a_model_in_another_thread_goes_on_training(data):
    other, modes = Encoder(), []

    def train():
        other(data[0])
        modes.append(other.training)

    threads = [threading.Thread(target=train) for _ in range(5)]

    def backbone(inputs):
        threads[-1].start()
        threads.pop().join()
        return inputs

    SketchedRidgeHead(6, 2, 1.0).fit_loader(batches(*data), backbone)
    assert modes == [True] * 5


def test_a_backbone_may_take_its_inputs_as_one_dict(data):
    loader = [({"left": inputs[:, :2], "right": inputs[:, 2:]}, targets) for inputs, targets in batches(*data)]
    head = SketchedRidgeHead(6, 2, 1.0).fit_loader(loader, lambda parts: torch.cat([parts["left"], parts["right"]], 1))
    assert_fitted_in_eval_mode(head, nn.Identity(), *data)


def test_a_fit_that_ends_leaves_the_backbone_in_eval_mode_for_another_threads(data):
    model, head = Encoder(), SketchedRidgeHead(12, 2, 1.0)
    before, has_begun, may_go_on = copy.deepcopy(model), threading.Event(), threading.Event()

    def waiting():
        has_begun.set()
        may_go_on.wait(30)
        yield from batches(*data)

    later = threading.Thread(target=head.fit_loader, args=(waiting(), model))

    def starting():
        later.start()
        has_begun.wait(30)
        yield from batches(*data)

    SketchedRidgeHead(12, 2, 1.0).fit_loader(starting(), model)
    may_go_on.set()
    later.join()
    assert all(part.training for part in model.modules())
    assert_fitted_in_eval_mode(head, before, *data)
