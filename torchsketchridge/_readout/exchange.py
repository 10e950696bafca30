"""Turning each rank's rows into each rank's columns, without any rank holding all of X."""

import functools

import torch

from .._backend.collectives import GroupComm
from .._storage import ColumnShard
from .rows import Rows, RowStore


def rows_to_columns(store: RowStore, ranks: GroupComm) -> Rows:
    """This rank's columns of all the rows, with all the targets and weights. Empties the store."""
    targets, weights = store.targets_and_weights() if store.count else (None, None)
    kind = None if targets is None else (store.dtype, targets.dtype, targets.shape[1:], weights is not None)
    counts, kinds = zip(*ranks.all_gather((store.count, kind)), strict=True)
    dtypes, target_dtypes, target_shapes, weighted = zip(*(kind for kind in kinds if kind), strict=True)
    if len(set(target_shapes)) > 1:
        raise ValueError("targets are class labels on some ranks and values on others: keep to one kind.")
    dtype, target_dtype = (functools.reduce(torch.promote_types, found) for found in (dtypes, target_dtypes))
    if targets is None:
        targets = torch.empty(0, *target_shapes[0], device=store.device)
    targets = ranks.concatenate(targets.to(torch.float64), 0).to(target_dtype)
    if any(weighted):
        ones = torch.ones(store.count, dtype=torch.float64, device=store.device)
        weights = ranks.concatenate(ones if weights is None else weights, 0)

    widths = [store.width * (rank + 1) // ranks.size - store.width * rank // ranks.size for rank in range(ranks.size)]
    mine = widths[ranks.rank]
    columns = ranks.raise_on_all_ranks(lambda: torch.empty(sum(counts), mine, dtype=dtype, device=store.device))
    filled = [sum(counts[:rank]) for rank in range(ranks.size)]
    segments, nothing = store.drain(), columns.new_empty(0, store.width)
    while any(sizes := ranks.all_gather(len(segment := next(segments, nothing)))):
        outgoing = torch.cat([piece.to(dtype).flatten() for piece in segment.split(widths, 1)])
        received = [size * mine for size in sizes]
        incoming = ranks.all_to_all(outgoing, [len(segment) * width for width in widths], received)
        for rank, piece in enumerate(incoming.split(received)):
            columns[filled[rank] : filled[rank] + sizes[rank]] = piece.view(sizes[rank], mine)
            filled[rank] += sizes[rank]
    return Rows(ColumnShard(columns, group=ranks.group), targets, weights)
