"""What each token of a batch attends to, in the form that the attention kernel takes."""

import torch
from torch import Tensor

from cpt_sgl.runtime.cpu.int8.kernels import Contexts


def of_sequences(table: Tensor, rows: Tensor, lengths: Tensor, new: Tensor) -> Contexts:
    """The last `new` tokens of each request see all that precedes them, and themselves."""
    new = new.long()
    first_positions, first_tokens = lengths - new, new.cumsum(0) - new
    offsets = (first_positions - first_tokens).repeat_interleave(new)
    seen = (torch.arange(len(offsets)) + offsets + 1).long()
    no_tails = torch.empty((len(seen), 0), dtype=torch.int32)
    return Contexts(table, rows.long().repeat_interleave(new), seen, seen, no_tails)


def of_drafts(table: Tensor, rows: Tensor, lengths: Tensor, trees: Tensor) -> Contexts:
    """Each node sees its request's context, its ancestors and itself.

    `trees` is [requests, nodes, nodes seen]. The nodes' slots follow the context in the table.
    """
    nodes = trees.shape[1]
    rows, starts = (each.long().repeat_interleave(nodes) for each in (rows, lengths))
    sees = trees.reshape(-1, nodes)
    # The nodes that are seen come first, from the root on.
    order = torch.argsort(~sees, dim=1, stable=True)
    tails = table[rows[:, None], starts[:, None] + order]
    return Contexts(table, rows, starts + sees.sum(1), starts, tails)
