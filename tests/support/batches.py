"""Decode batches over a pool of random KV, laid out as a radix cache with grafts would be."""

from dataclasses import dataclass
from random import Random

import numpy as np
import torch

from cpt_sgl.runtime.sharing.plan import TOKEN, Graft, Member

LONGEST = 700


@dataclass
class Batch:
    members: list
    lengths: list
    table_rows: torch.Tensor
    table: torch.Tensor
    queries: torch.Tensor
    keys: torch.Tensor
    values: torch.Tensor
    # With drafts, [requests, nodes, nodes seen]. Their slots follow the context.
    trees: torch.Tensor | None = None
    scale: float = 0.2

    @property
    def nodes(self):
        return 1 if self.trees is None else self.trees.shape[1]

    def context(self, row):
        return self.table[self.table_rows[row], : self.lengths[row]].long()

    def expected(self):
        """By torch's own attention, in float64."""

        def attend(token):
            row, node = divmod(token, self.nodes)
            slots = self.context(row)
            if self.trees is not None:
                drafts = self.table[self.table_rows[row], self.lengths[row] :][: self.nodes]
                slots = torch.cat([slots, drafts[self.trees[row, node]]])
            keys, values = (p[slots].transpose(0, 1).double() for p in (self.keys, self.values))
            query = self.queries[token, :, None].double()
            return torch.nn.functional.scaled_dot_product_attention(
                query, keys, values, scale=self.scale, enable_gqa=True
            )[:, 0]

        return torch.stack([attend(token) for token in range(len(self.queries))]).float()


def random_trees(random, requests, nodes):
    trees = torch.eye(nodes, dtype=torch.bool).repeat(requests, 1, 1)
    for tree in trees:
        for node in range(1, nodes):
            tree[node] |= tree[random.randrange(node)]
    return trees


def random_batch(
    seed, kv_heads, group, size, dtype=torch.float32, requests=None, shares=True, nodes=1
):
    """Up to three problems. In each: a board, forks of it, forks of those, and grafted notes."""
    random, generator = Random(seed), torch.Generator().manual_seed(seed)
    requests = requests or random.randint(2, 7)
    pools = torch.full((2, requests * LONGEST + 1, kv_heads, size), torch.nan, dtype=dtype)
    free = (torch.randperm(requests * LONGEST, generator=generator) + 1).tolist()

    def written(count, copy_of=None):
        """Pairs of a token and its slot. A slot that is free holds NaN."""
        slots = [free.pop() for _ in range(count)]
        if copy_of is not None:
            pools[:, slots] = pools[:, [slot for _, slot in copy_of]]
            return [(token, slot) for (token, _), slot in zip(copy_of, slots, strict=True)]
        pools[:, slots] = torch.randn(2, count, kv_heads, size, generator=generator).to(dtype)
        return [(random.randrange(50_000), slot) for slot in slots]

    problems = [
        {"board": written(random.randint(100, 200)), "notes": written(random.randint(60, 130))}
        for _ in range(random.randint(1, min(3, requests // 2 or 1)))
    ]
    chunk, branches = random.randint(1, 40), []
    for row in range(requests):
        number, kind = (
            row % len(problems),
            random.choice(["plain", "graft", "graft", "fork", "lone"]),
        )
        problem, grafts = problems[number], ()
        if kind == "lone" or not shares:
            context = written(random.randint(1, 150))
        elif kind == "fork" and branches:
            number, context, grafts = random.choice(branches)
        else:
            context = problem["board"] + written(chunk)
            if kind == "graft":
                grafts = (Graft(len(context), len(context) + len(problem["notes"]), number),)
                context += written(len(problem["notes"]), problem["notes"])
        branches.append((number, context + written(random.randint(1, 30)), grafts))
    table = torch.zeros(requests + 3, 2 * LONGEST, dtype=torch.int32)
    table_rows, members, lengths = random.sample(range(1, requests + 3), requests), [], []
    for row, (number, prompt, grafts) in zip(table_rows, branches, strict=True):
        context = prompt + written(random.randint(1, 70))
        slots = [slot for _, slot in context + written(nodes if nodes > 1 else 0)]
        table[row, : len(slots)] = torch.tensor(slots)
        members.append(
            Member(str(number), np.array([t for t, _ in prompt], TOKEN).tobytes(), grafts)
        )
        lengths.append(len(context))
    queries = torch.randn(requests * nodes, kv_heads * group, size, generator=generator).to(dtype)
    trees = random_trees(random, requests, nodes) if nodes > 1 else None
    return Batch(members, lengths, torch.tensor(table_rows), table, queries, *pools, trees)
