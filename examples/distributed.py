"""One ridge problem on several processes, by columns and then by rows.

Run it with: torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torchsketchridge import ColumnShard, SketchedRidgeHead, ridge

has_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if has_gpus else torch.device("cpu")
if has_gpus:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if has_gpus else "gloo")
rank = dist.get_rank()

digits = load_digits()
pixels, labels = torch.tensor(digits.data, dtype=torch.float32, device=device) / 16, torch.tensor(digits.target)
train, test = slice(1400), slice(1400, None)


def random_features(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(64, 4000), nn.ReLU()).requires_grad_(False).to(device)


def report(name: str, scores: torch.Tensor) -> None:
    print(f"rank {rank}, {name}: test accuracy {(scores.argmax(1).cpu() == labels[test]).float().mean():.1%}")


# By columns: each rank makes its own features for all the rows, and keeps their coefficients.
mine = random_features(seed=rank)
solution = ridge(ColumnShard(mine(pixels[train])), nn.functional.one_hot(labels[train]), alpha=10.0)
report("by columns", solution.predict(ColumnShard(mine(pixels[test]))))

# By rows, as under DDP: each rank runs the same backbone on its own rows, and all end with the same head.
backbone, dataset = random_features(seed=0), TensorDataset(pixels[train], labels[train])
loader = DataLoader(dataset, batch_size=128, sampler=DistributedSampler(dataset))
head = SketchedRidgeHead(4000, 10, device=device).fit_loader(loader, backbone, group=dist.group.WORLD)
report("by rows", head(backbone(pixels[test])))

dist.destroy_process_group()
