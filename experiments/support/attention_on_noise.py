"""One layer of Qwen3-4B's attention on a GPU: `cpt_shared` beside fa3 alone.

The KV is normal noise, since random weights make attention nearly uniform, which hides errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import median

import torch
from torch import Tensor

from cpt_sgl.runtime.gpu.check import worst_error
from cpt_sgl.runtime.gpu.passes import Passes, Step
from cpt_sgl.runtime.gpu.shapes import requests_per_tile
from cpt_sgl.runtime.sharing.plan import Plan, Span

HEADS, KV_HEADS, SIZE = 32, 8, 128
SCALE = SIZE**-0.5
LAYERS_IN_A_GRAPH, REPLAYS = 10, 9
GPU = torch.device("cuda")


@dataclass(frozen=True)
class Case:
    """Branches that share a board, each with `nodes` tokens in the step."""

    branches: int
    board: int
    own: int
    nodes: int


@dataclass(frozen=True)
class Timed:
    microseconds: float
    # From plain attention in float32.
    error: float


def compare(case: Case) -> tuple[Timed, Timed]:
    """Returns fa3 alone, and ours."""
    noise = partial(torch.randn, dtype=torch.bfloat16, device=GPU)
    step = _step(case)
    keys, values = noise(2, case.board + case.branches * (case.own + case.nodes), KV_HEADS, SIZE)
    queries = noise(case.branches * case.nodes, HEADS, SIZE)
    per_tile = requests_per_tile(HEADS // KV_HEADS, case.nodes)
    passes = Passes(case.branches, step.table.shape[1], case.nodes, per_tile, GPU)
    passes.prepare(step)

    def timed(attend: Callable[[], Tensor]) -> Timed:
        microseconds, results = _in_a_graph(attend)
        return Timed(microseconds, worst_error(step, queries, results, (keys, values), SCALE))

    alone = timed(_fa3_alone(step, queries, keys, values))
    return alone, timed(partial(passes.attend, queries, keys, values, SCALE))


def _step(case: Case) -> Step:
    """Scatters the slots, as a cache in use does. Drafts are a chain, which fa3 takes at once."""
    drafts = case.nodes if case.nodes > 1 else 0
    slots = torch.randperm(case.board + case.branches * (case.own + drafts), device=GPU).int()
    board = slots[: case.board].expand(case.branches, -1)
    table = torch.cat([board, slots[case.board :].view(case.branches, -1)], dim=1)
    plan = Plan.of([Span(tuple(range(case.branches)), 0, case.board)], case.branches)
    rows, lengths = torch.arange(case.branches, device=GPU), [case.board + case.own] * case.branches
    chains = torch.ones(case.branches, drafts, drafts, dtype=torch.bool, device=GPU).tril()
    trees = chains if drafts else None
    return Step(plan, table, rows, torch.tensor(lengths, device=GPU), lengths, trees)


def _fa3_alone(step: Step, queries: Tensor, keys: Tensor, values: Tensor) -> Callable[[], Tensor]:
    from sgl_kernel.flash_attn import flash_attn_with_kvcache

    branches, length = step.table.shape
    nodes = len(queries) // branches
    return partial(
        flash_attn_with_kvcache,
        queries,
        keys[:, None],
        values[:, None],
        page_table=step.table,
        cache_seqlens=torch.full((branches,), length, dtype=torch.int, device=GPU),
        cu_seqlens_q=nodes * torch.arange(branches + 1, dtype=torch.int, device=GPU),
        max_seqlen_q=nodes,
        softmax_scale=SCALE,
        causal=True,
    )


def _in_a_graph(attend: Callable[[], Tensor]) -> tuple[float, Tensor]:
    """Returns the median microseconds of a call in a CUDA graph, and the results of a replay."""
    attend()
    graph, times = torch.cuda.CUDAGraph(), []
    with torch.cuda.graph(graph):
        for _ in range(LAYERS_IN_A_GRAPH):
            results = attend()
    for _ in range(REPLAYS):
        start, end = (torch.Event(GPU, enable_timing=True) for _ in range(2))
        start.record()
        graph.replay()
        end.record()
        end.synchronize()
        times.append(1000 * start.elapsed_time(end) / LAYERS_IN_A_GRAPH)
    return median(times), results
