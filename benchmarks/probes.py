"""Classification problems on the features of pretrained networks, which are cached outside the repository."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pydoc_data.topics import topics

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

TOKENS = 64  # in each sequence
VIEWS = 12  # of each image that is a class of its own


@dataclass(frozen=True)
class Probe:
    """The last quarter of the rows, or of the sequences, is the test set. A label of -100 marks a token to ignore."""

    name: str
    features: Tensor
    labels: Tensor

    @property
    def classes(self) -> int:
        return int(self.labels.max()) + 1

    def split(self) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        cut = len(self.labels) * 3 // 4
        return (self.features[:cut], self.labels[:cut]), (self.features[cut:], self.labels[cut:])


def real_rows(features: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return features[labels >= 0], labels[labels >= 0]


def _cached(options: argparse.Namespace, name: str, compute: Callable[[], list[Tensor]]) -> list[Tensor]:
    path = options.cache / f"probe_{name}.pt"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(compute(), path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return torch.load(path)


@torch.no_grad()
def _hidden_states(name: str, batches: Iterator[Tensor], pool: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """Return each layer's states, after the embedding's."""
    from transformers import AutoModel

    model = AutoModel.from_pretrained(name).eval()
    outputs = (model(batch, output_hidden_states=True).hidden_states for batch in tqdm(batches, desc=name))
    states = [[pool(state).clone() for state in output] for output in outputs]
    return [torch.cat(layer) for layer in zip(*states, strict=True)]


def _pixels(images: Tensor, size: int) -> Tensor:
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).view(2, 3, 1, 1)
    return (F.interpolate(images, size, mode="bilinear") - mean) / deviation


def _resnet(batches: Iterator[Tensor]) -> list[Tensor]:
    return _hidden_states("microsoft/resnet-50", (_pixels(part, 64) for part in batches), lambda x: x.mean((2, 3)))


def _dinov2(batches: Iterator[Tensor]) -> list[Tensor]:
    return _hidden_states("facebook/dinov2-small", (_pixels(part, 70) for part in batches), lambda x: x[:, 0])


def _views(images: Tensor) -> Iterator[Tensor]:
    """Yield the images `VIEWS` times over, each time cropped, sheared and tinted at random."""
    generator = torch.Generator().manual_seed(0)
    for part in images.split(100) * VIEWS:
        warps = 0.7 * torch.eye(2, 3) + 0.15 * torch.randn(len(part), 2, 3, generator=generator)
        grid = F.affine_grid(warps, part.shape, align_corners=False)
        tints = 0.6 + 0.8 * torch.rand(len(part), 3, 1, 1, generator=generator)
        yield F.grid_sample(part, grid, padding_mode="reflection", align_corners=False) * tints


def _long_tailed(name: str, features: Tensor, labels: Tensor, ratio: float) -> Probe:
    """Thin the classes geometrically, until the first is `ratio` times the last."""
    chance = ratio ** -(labels / labels.max())
    kept = torch.rand(len(labels), generator=torch.Generator().manual_seed(0)) < chance
    return Probe(name, features[kept], labels[kept])


def vision(options: argparse.Namespace) -> Iterator[Probe]:
    """Yield probes of CIFAR-10's classes, and of which image a view was taken from."""
    cifar = np.load(options.data / "cifar_train.npz")
    images = torch.from_numpy(cifar["images"][:12_000]).permute(0, 3, 1, 2) / 255
    labels = torch.from_numpy(cifar["labels"][:12_000]).long()
    resnet = _cached(options, "resnet", lambda: _resnet(images.split(100)))
    dinov2 = _cached(options, "dinov2", lambda: _dinov2(images.split(100)))
    is_pet = (labels == 3) | (labels == 5)
    yield Probe("ResNet-50, cat or dog", resnet[4][is_pet], (labels[is_pet] == 5).long())
    for stage in (1, 3, 4):
        yield Probe(f"ResNet-50, stage {stage}", resnet[stage], labels)
    yield _long_tailed("ResNet-50, long tail", resnet[4], labels, 100)
    for layer in (6, 12):
        yield Probe(f"DINOv2, layer {layer}", dinov2[layer], labels)
    yield _long_tailed("DINOv2, long tail", dinov2[12], labels, 100)

    views = _cached(options, "views", lambda: _resnet(_views(images[:1000])))
    sources = torch.arange(1000).repeat(VIEWS)
    yield Probe("ResNet-50, views", views[3][sources < 100], sources[sources < 100])
    yield Probe("ResNet-50, views", views[3], sources)


def language(options: argparse.Namespace) -> Iterator[Probe]:
    """Yield probes of a token's neighbour in Python's reference manual, among the commonest tokens."""
    from transformers import AutoTokenizer

    paragraphs = dict.fromkeys(" ".join(part.split()) for topic in topics.values() for part in topic.split("\n\n"))
    tokens = torch.tensor(AutoTokenizer.from_pretrained("distilgpt2")(" ".join(paragraphs), verbose=False).input_ids)
    sequences = tokens[: len(tokens) // TOKENS * TOKENS].view(-1, TOKENS)
    sequences = sequences[torch.randperm(len(sequences), generator=torch.Generator().manual_seed(0))[:400]]
    states = _cached(options, "distilgpt2", lambda: _hidden_states("distilgpt2", sequences.split(20), lambda x: x))
    ranks = sequences.flatten().bincount().argsort(descending=True, stable=True).argsort()[sequences]

    # The first position is left out, since its state is some hundred times larger than the others.
    neighbours = {"last": ranks[:, :-2], "next": ranks[:, 2:]}
    cases = ("last", 1, 100), ("last", 3, 100), ("next", 3, 100), ("next", 6, 100), ("last", 3, 300), ("next", 6, 1000)
    for side, layer, classes in cases:
        labels = torch.where(neighbours[side] < classes, neighbours[side], -100)
        yield Probe(f"DistilGPT2, layer {layer}, {side} token", states[layer][:, 1:-1], labels)
