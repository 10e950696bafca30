"""The head inside Hugging Face, accelerate and Lightning code, with backbones called as their authors wrote them."""

import copy
import functools

import pytest
import torch
from oracle import errors, solve
from torch import nn
from torch.utils.data import DataLoader

from torchsketchridge import Accumulator, SketchedRidgeHead

transformers = pytest.importorskip("transformers")
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16, "vocab_size": 50}


class Keywords(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, **inputs):
        return self.model(**inputs).last_hidden_state[:, 0]


class FirstThenKeywords(Keywords):
    def forward(self, input_ids, **others):
        return super().forward(input_ids=input_ids, **others)


class Renamed(Keywords):
    def forward(self, tokens, attention_mask=None):
        return super().forward(input_ids=tokens, attention_mask=attention_mask)


class Anything(FirstThenKeywords):
    def forward(self, *arguments, **others):
        return super().forward(*arguments, **others)


@pytest.fixture
def text():
    model = transformers.BertModel(transformers.BertConfig(**SIZES, initializer_range=0.5)).eval()
    ids, mask = torch.randint(1, 50, (24, 8)), (torch.arange(8) < torch.randint(2, 9, (24, 1))).long()
    rows = [
        {"input_ids": ids[i], "attention_mask": mask[i], "labels": i % 3, "idx": i, "text": "words"} for i in range(24)
    ]
    with torch.no_grad():
        features = model(input_ids=ids, attention_mask=mask).last_hidden_state[:, 0]
    return model.train(), DataLoader(rows, 8), solve(features, torch.eye(3)[torch.arange(24) % 3])[0]


WRAPPERS = {
    "plain": lambda module: module,
    "compiled": functools.partial(torch.compile, backend="eager"),
    "parallel": nn.DataParallel,
    "bound": lambda module: module.forward,
}


@pytest.mark.filterwarnings("error::UserWarning:torchsketchridge")
@pytest.mark.parametrize(
    ("kind", "wrapper"),
    [(kind, "plain") for kind in (Keywords, FirstThenKeywords, Renamed, Anything)]
    + [(Renamed, "compiled"), (FirstThenKeywords, "parallel"), (Keywords, "bound")],
)
def test_the_mask_reaches_the_model(text, kind, wrapper):
    model, loader, coef = text
    head = SketchedRidgeHead(16, 3, 1.0).fit_loader(loader, WRAPPERS[wrapper](kind(model)))
    assert errors(head.weight.T, coef).max() < 1e-3 and model.training


def test_an_input_that_cannot_be_passed_is_named(text):
    model, loader, _ = text
    embed = nn.Sequential(model.embeddings.word_embeddings, nn.Flatten())
    for backbone in (embed, lambda *arguments, **others: embed(*arguments, **others)):
        with pytest.warns(UserWarning, match="'attention_mask' is not passed"):
            SketchedRidgeHead(128, 3, 1.0).fit_loader(loader, backbone)


@pytest.mark.parametrize("size", [6, 4])
def test_collated_lists_are_not_transposed(size):
    X, y = torch.randn(12, 6).double(), torch.randn(12, 4).double()
    loader = DataLoader([{"features": x.tolist(), "y": values.tolist()} for x, values in zip(X, y, strict=True)], size)
    assert errors(SketchedRidgeHead(6, 4, 1.0).fit_loader(loader).weight.T, solve(X, y)[0]).max() < 1e-5
    with pytest.raises(ValueError, match="collates lists"):
        SketchedRidgeHead(6, 4, 1.0).fit_loader(list(loader))


def test_a_backbone_gets_every_kind_of_input_and_may_return_a_list_of_rows():
    X, labels, seen = torch.randn(12, 6).double(), torch.arange(12) % 3, set()
    rows = [{"x": X[i], "y": labels[i], "lang_id": 1, "condition": {"mask": X[i]}} for i in range(12)]
    head = SketchedRidgeHead(6, 3, 1.0).fit_loader(DataLoader(rows, 6), lambda x, **rest: seen.update(rest) or list(x))
    assert seen == {"lang_id", "condition"} and errors(head.weight.T, solve(X, torch.eye(3)[labels])[0]).max() < 1e-5


class Probe(transformers.BertPreTrainedModel):
    def __init__(self, config):
        super().__init__(config)
        self.bert, self.head = transformers.BertModel(config), SketchedRidgeHead(16, 3, calibrate=True)
        self.post_init()


def test_from_pretrained_gives_a_fitted_head_only_if_one_was_saved(tmp_path):
    X, model = torch.randn(30, 16), Probe(transformers.BertConfig(**SIZES))
    model.bert.save_pretrained(tmp_path / "backbone")
    model.save_pretrained(tmp_path / "unfitted")
    for name in ("backbone", "unfitted"):
        head = Probe.from_pretrained(tmp_path / name).head
        with pytest.raises(RuntimeError, match="not fitted"):
            head(X)
    model.head = head.fit(X, torch.arange(30) % 3)
    model.save_pretrained(tmp_path / "fitted")
    loaded = Probe.from_pretrained(tmp_path / "fitted").head
    assert torch.equal(loaded(X), head(X)) and not loaded.weight.requires_grad


def test_weights_by_any_route_make_a_head_fitted(tmp_path):
    accelerate = pytest.importorskip("accelerate")
    X = torch.randn(30, 16)
    head, fresh = SketchedRidgeHead(16, 3).fit(X, X[:, :3].argmax(1)), SketchedRidgeHead(16, 3)
    weights = dict(head.state_dict())
    assert torch.equal(torch.func.functional_call(fresh, weights, X), head(X))
    stacked = {name: torch.stack([value, 2 * value]) for name, value in weights.items()}
    assert torch.allclose(torch.vmap(lambda own: torch.func.functional_call(fresh, own, X))(stacked)[1], 2 * head(X))
    averaged = torch.optim.swa_utils.AveragedModel(fresh)
    averaged.update_parameters(head)
    torch.save(weights, tmp_path / "head.bin")
    with accelerate.init_empty_weights():
        empty = SketchedRidgeHead(16, 3)
    never_loaded = copy.deepcopy(empty).to_empty(device="cpu")
    accelerate.load_checkpoint_in_model(empty, str(tmp_path / "head.bin"), device_map={"": "cpu"})
    for twin in (averaged.module, empty):
        compiled = torch.compile(copy.deepcopy(twin), fullgraph=True, backend="aot_eager")
        for runner in (compiled, torch.export.export(twin, (X,)).module(), torch.fx.symbolic_trace(twin), twin):
            assert torch.allclose(runner(X), head(X))
    for runner in (fresh, never_loaded, torch.compile(fresh, backend="aot_eager")):
        with pytest.raises(RuntimeError, match="not fitted"):
            runner(X)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forward_says_what_to_do_and_still_scripts():
    X = torch.randn(30, 16)
    head = SketchedRidgeHead(16, 3).fit(X, torch.arange(30) % 3)
    for features, message in [(X.view(30, 4, 4), r"flatten\(1\)"), (X.double(), r"head.to\(torch.float64\)")]:
        with pytest.raises(RuntimeError, match=message):
            head(features)
    with torch.autocast("cpu"):
        assert head(X.bfloat16()).dtype == torch.bfloat16
    assert torch.equal(torch.jit.script(head)(X), head(X))


@pytest.mark.filterwarnings("ignore")
def test_an_online_probe_in_lightning_resumes_from_a_checkpoint(tmp_path):
    lightning = pytest.importorskip("lightning")

    class ProblemSettings(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer, self.seen, self.head = nn.Linear(6, 1), Accumulator(6), SketchedRidgeHead(6, 3, 2.0)

        def training_step(self, batch, _):
            self.seen.update(*batch)
            return self.layer(batch[0]).square().mean()

        def on_train_epoch_end(self):
            self.head.fit(self.seen)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    X, labels = torch.randn(200, 6), torch.arange(200) % 3
    loader, quiet = DataLoader(list(zip(X, labels, strict=True)), 32), {"logger": False, "enable_progress_bar": False}
    options = {"accelerator": "cpu", "precision": "bf16-mixed", "enable_checkpointing": False, **quiet}
    trainer = lightning.Trainer(max_epochs=1, **options)
    trainer.fit(ProblemSettings(), loader)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    lightning.Trainer(max_epochs=2, **options).fit(model := ProblemSettings(), loader, ckpt_path=tmp_path / "last.ckpt")
    assert len(model.seen) == 400 and errors(model.head.weight.T, solve(X, torch.eye(3)[labels], 1.0)[0]).max() < 1e-4
