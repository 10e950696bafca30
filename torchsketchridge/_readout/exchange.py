"""The ranks join what they have loaded, without any of them holding all of X."""

import functools
import operator
from dataclasses import replace

import torch

from .._backend.collectives import GroupComm
from .._backend.host import CPU
from .._storage import ColumnShard
from .collection import Collection
from .rows import Rows, joined
from .store import Store


def joined_moments(data: Collection, ranks: GroupComm) -> Collection:
    """Return the sum of all ranks' moments, which is the same on each."""
    with ranks.failing_together():
        own = data.summed()
    outgoing = own.to(CPU)
    total = Collection(own.policy, own.store, parts={})
    # One rank's at a time, so that memory does not grow with their number.
    incoming = (ranks.all_gather(outgoing if rank == ranks.rank else None)[rank] for rank in range(ranks.size))
    return functools.reduce(operator.add, incoming, total)


def rows_to_columns(store: Store, ranks: GroupComm) -> Rows:
    """Empty the store, and return this rank's columns of all rows, with all targets, weights and groups."""
    reports = ranks.all_gather((store.dtype, joined(store.labels)) if store.count else None)
    counts = [len(report[1]) if report else 0 for report in reports]
    dtypes, labels = zip(*filter(None, reports), strict=True)
    if len({rows.targets.shape[1:] for rows in labels}) > 1:
        raise ValueError("targets are class labels on some ranks and values on others: keep to one kind.")
    dtype = functools.reduce(torch.promote_types, set(dtypes))

    widths = [store.width * (rank + 1) // ranks.size - store.width * rank // ranks.size for rank in range(ranks.size)]
    mine = widths[ranks.rank]
    store.make_room()
    with ranks.failing_together():
        columns = torch.empty(sum(counts), mine, dtype=dtype, device=store.device)
    filled = [sum(counts[:rank]) for rank in range(ranks.size)]
    segments = store.drain()
    nothing = columns.new_empty(0, store.width)
    while any(sizes := ranks.all_gather(len(segment := next(segments, nothing)))):
        outgoing = torch.cat([piece.to(store.device, dtype).flatten() for piece in segment.split(widths, 1)])
        received = [size * mine for size in sizes]
        incoming = ranks.all_to_all(outgoing, [len(segment) * width for width in widths], received)
        for rank, piece in enumerate(incoming.split(received)):
            columns[filled[rank] : filled[rank] + sizes[rank]] = piece.view(sizes[rank], mine)
            filled[rank] += sizes[rank]
    return replace(joined(labels), features=ColumnShard(columns, group=ranks.group))
