"""The headline solve on one process, and then on all that torchrun started, each with one thread."""

import numpy as np
import torch
import torch.distributed as dist

from torchsketchridge import ColumnShard, ridge

from . import workloads
from .measure import header, measure, row


def main() -> None:
    parser = workloads.parser(__doc__)
    parser.add_argument("--rows", type=int, default=8000)
    options = parser.parse_args()
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    if rank:
        dist.barrier()  # the first rank fills the cache, and then runs alone
    X, y = workloads.load(options, "resnet50", options.rows)
    alpha = workloads.mean_square(X)
    if rank == 0:
        alone = measure(lambda: ridge(X, y, alpha, progress=False), 3)
        dist.barrier()
    shard = ColumnShard(np.array_split(X, ranks, 1)[rank].copy())
    dist.barrier()
    together = measure(lambda: ridge(shard, y, alpha, progress=False), 3)
    if rank == 0:
        header("processes", "seconds", "steps", "speed-up")
        for count, run in [(1, alone), (ranks, together)]:
            row(count, run.seconds, run.result.steps, alone.seconds / run.seconds)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
