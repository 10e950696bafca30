"""The matrices that the benchmarks solve. Features are computed once, and cached outside the repository."""

import argparse
import collections
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from tqdm import tqdm


@dataclass(frozen=True)
class Network:
    model: str
    pixels: int
    layers: slice  # the hidden states that are flattened and joined


NETWORKS = {
    "resnet50": Network("microsoft/resnet-50", 64, slice(2, None)),  # 57,344 columns
    "dinov2": Network("facebook/dinov2-small", 98, slice(4, None, 4)),  # 57,600
    "vit": Network("google/vit-base-patch16-224", 96, slice(6, None, 6)),  # 56,832
}


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--data", type=Path, help="folder of data sets (docs/benchmarks.md); without it, generated data"
    )
    result.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "torchsketchridge", help="for features")
    return result


def load(options: argparse.Namespace, features: str, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Float32 features and one-hot targets: a network's on CIFAR-10, "rocket", or generated."""
    if options.data is None or features == "generated":
        return generated(rows, 20_000 if features == "rocket" else 57_344)
    if features == "rocket":
        series = np.load(options.data / "electric_devices.npz")
        X, labels = _cached(options.cache / "rocket.npy", rows, _rocket, series["X_train"]), series["y_train"]
    else:
        images = np.load(options.data / "cifar_train.npz")
        path = options.cache / f"{features}.npy"
        X, labels = _cached(path, rows, network_features, images["images"][:rows], features), images["labels"]
    if len(X) < rows:
        raise SystemExit(f"The data has only {len(X)} rows.")
    return X, one_hot(labels[:rows])


def _cached(path: Path, rows: int, compute: object, *arguments: object) -> np.ndarray:
    if not path.exists() or len(np.load(path, mmap_mode="r")) < rows:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path.with_suffix(".part.npy"), compute(*arguments))
        path.with_suffix(".part.npy").replace(path)
    return np.array(np.load(path, mmap_mode="r")[:rows])


def one_hot(labels: np.ndarray) -> np.ndarray:
    classes, index = np.unique(labels, return_inverse=True)
    return np.eye(len(classes), dtype=np.float32)[index]


def finer_classes(X: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """One-hot targets that split each class of y into parts, by the largest of some random projections of X."""
    parts = count // y.shape[1]
    columns = X[:, ::8]
    scores = columns @ np.random.default_rng(0).standard_normal((columns.shape[1], parts), dtype=np.float32)
    return one_hot(y.argmax(1) * parts + ((scores - scores.mean(0)) / scores.std(0)).argmax(1))


def mean_square(X: np.ndarray) -> float:
    """m, the mean squared norm of the centred rows."""
    return float(sum(part.var(0, dtype=np.float64).sum() for part in np.array_split(X, 1 + X.size // 2**24, 1)))


def _stack(blocks: Iterable[torch.Tensor], rows: int) -> np.ndarray:
    out, start = None, 0
    for block in blocks:
        out = np.empty((rows, block.shape[1]), np.float32) if out is None else out
        out[start : start + len(block)] = block.float().numpy()
        start += len(block)
    return out


@torch.inference_mode()
def network_features(images: np.ndarray, name: str) -> np.ndarray:
    from transformers import AutoModel

    network = NETWORKS[name]
    model = AutoModel.from_pretrained(network.model).eval()
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).view(2, 3, 1, 1)
    extra = {"interpolate_pos_encoding": True} if name == "vit" else {}

    def run(batch: torch.Tensor) -> torch.Tensor:
        pixels = (F.interpolate(batch.permute(0, 3, 1, 2) / 255, network.pixels, mode="bilinear") - mean) / deviation
        states = model(pixels, output_hidden_states=True, **extra).hidden_states[network.layers]
        return torch.cat([state.flatten(1) for state in states], 1)

    return _stack(map(run, tqdm(torch.from_numpy(images).split(100), desc=name)), len(images))


def _rocket(series: np.ndarray, kernels: int = 10_000) -> np.ndarray:
    """ROCKET's features: the maximum and the share of positive values of random dilated convolutions."""
    rng, signals = np.random.default_rng(0), torch.tensor(series, dtype=torch.float32)
    signals = (signals - signals.mean(1, keepdim=True)) / (signals.std(1, keepdim=True) + 1e-8)
    shapes = collections.Counter()
    for length in rng.choice([7, 9, 11], kernels).tolist():
        dilation = int(2 ** rng.uniform(0, np.log2((signals.shape[1] - 1) / (length - 1))))
        shapes[length, dilation, (length - 1) * dilation // 2 * int(rng.integers(2))] += 1
    columns = []
    for (length, dilation, padding), count in shapes.items():
        weight = torch.tensor(rng.standard_normal((count, 1, length)), dtype=torch.float32)
        weight, bias = weight - weight.mean(2, keepdim=True), torch.tensor(rng.uniform(-1, 1, count)).float()
        outputs = (F.conv1d(part[:, None], weight, bias, 1, padding, dilation) for part in signals.split(64))
        columns.append(torch.cat([torch.cat([out.amax(2), out.gt_(0).mean(2)], 1) for out in outputs]))
    X = torch.cat(columns, 1)[:, rng.permutation(2 * kernels)]
    return X.div_(X.std(0).clamp_min(1e-8)).numpy()


def generated(rows: int, columns: int, targets: int = 10) -> tuple[np.ndarray, np.ndarray]:
    """Random ReLU features of inputs with a falling spectrum, and classes that depend on those inputs."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(rows, 256, generator=generator) * torch.arange(1, 257) ** -0.5
    weight = torch.randn(256, columns, generator=generator)
    scores = inputs @ torch.randn(256, max(2, targets), generator=generator)
    scores += torch.randn(scores.shape, generator=generator)
    y = F.one_hot(scores.argmax(1), max(2, targets)).float() if targets <= 10 else scores
    return _stack(((part @ weight - 1).relu_() for part in inputs.split(256)), rows), y[:, :targets].numpy().copy()


def haxby(options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eight kinds of picture at eight delays, each voxel's signal standardised within each run, and the runs."""
    if options.data is None:
        rng = np.random.default_rng(0)
        runs, labels = np.arange(1452) // 121, rng.integers(9, size=1452)
        bold = rng.standard_normal((9, 800))[np.roll(labels, 2)] + 3 * rng.standard_normal((1452, 800))
    else:
        scan = np.load(options.data / "haxby_slice.npz")
        runs, labels, bold = scan["runs"], scan["labels"], scan["bold"].astype(float)
    shown, parts = np.delete(one_hot(labels), np.bincount(labels).argmax(), 1), []
    for run in np.unique(runs):
        rows, signal = shown[runs == run], bold[runs == run]
        parts.append(np.hstack([np.pad(rows, ((delay, 0), (0, 0)))[: len(rows)] for delay in range(8)]))
        bold[runs == run] = (signal - signal.mean(0)) / signal.std(0).clip(1e-9)
    return np.vstack(parts), bold.astype(np.float32), runs


def encoding_targets(blocks: list[np.ndarray], count: int) -> np.ndarray:
    """Simulated voxels. Each draws on the blocks in its own proportions, and has its own level of noise."""
    rng = np.random.default_rng(0)
    shares, signal = rng.dirichlet(np.full(len(blocks), 0.3), count).T, 0
    for block, share in zip(blocks, shares, strict=True):
        part = (block - block.mean(0)) @ rng.standard_normal((block.shape[1], count), dtype=np.float32)
        signal = signal + part / part.std(0) * np.sqrt(share)
    return (signal + 10 ** rng.uniform(-0.5, 0.5, count) * rng.standard_normal(signal.shape)).astype(np.float32)


def tfidf(options: argparse.Namespace) -> tuple[sp.csr_matrix, np.ndarray]:
    """Of 20 Newsgroups, or of Zipf-distributed counts of that size."""
    from sklearn.feature_extraction.text import TfidfTransformer

    if options.data:
        path = options.data / "newsgroups_train.npz"
        counts, labels = sp.load_npz(path), np.load(path)["y"]
    else:
        rng = np.random.default_rng(0)
        words = rng.zipf(1.2, 11_000 * 200) % 130_000
        counts = sp.csr_matrix((np.ones(len(words)), (np.arange(len(words)) // 200, words)))
        labels = rng.integers(20, size=11_000)
    return TfidfTransformer().fit_transform(counts), one_hot(labels).astype(float)
