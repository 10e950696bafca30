"""Classify handwritten digits with a ridge head on the wide features of an untrained network."""

import time

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchsketchridge import SketchedRidgeHead

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16, torch.tensor(digits.target)
train, test = torch.randperm(len(images)).split([1400, len(images) - 1400])

network = nn.Sequential(nn.Conv2d(1, 64, 3, padding=1), nn.ReLU(), nn.Conv2d(64, 512, 3), nn.ReLU(), nn.Flatten())
with torch.no_grad():
    features = network(images)

start = time.perf_counter()
head = SketchedRidgeHead(features.shape[1], 10).fit(features[train], labels[train])
seconds = time.perf_counter() - start
accuracy = (head(features[test]).argmax(1) == labels[test]).float().mean()

# The head's weights include its calibration, so it is the plain ones that the textbook formula checks, in float64.
plain = SketchedRidgeHead(features.shape[1], 10, head.alpha_, calibrate=False).fit(features[train], labels[train])
X, y = features[train].double(), nn.functional.one_hot(labels[train]).double()
X, y = X - X.mean(0), y - y.mean(0)
exact = X.T @ torch.linalg.solve(X @ X.T + head.alpha_ * torch.eye(len(X)), y)
error = ((plain.weight.T - exact).norm(dim=0) / exact.norm(dim=0)).max()

print(f"features:       {len(train):,} images × {features.shape[1]:,}")
print(f"time:           {seconds:.2f} s to choose alpha = {head.alpha_:.3g} and fit")
print(f"test accuracy:  {accuracy:.1%}")
print(f"relative error: {error:.1e} from the exact weights")
