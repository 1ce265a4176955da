"""The tiles, tables and merges of `cpt_shared`, with plain torch as the kernel."""

from dataclasses import replace

import pytest
import torch

from cpt_sgl.runtime.gpu import kernels, passes
from cpt_sgl.runtime.gpu.check import TOLERANCES, worst_error
from cpt_sgl.runtime.gpu.passes import Passes, Step
from cpt_sgl.runtime.gpu.tiles import Tile, tiles_of
from cpt_sgl.runtime.sharing.plan import Plan, Planner, Span
from tests.support.batches import LONGEST, random_batch

CLOSE = {torch.float32: 1e-5, torch.float16: 3e-3, torch.bfloat16: 3e-2}


def step_of(batch, padding=0):
    table_rows = torch.cat([batch.table_rows, torch.zeros(padding, dtype=torch.long)])
    lengths, plan = batch.lengths + [1] * padding, Planner().plan(batch.members)
    return Step(plan, batch.table, table_rows, torch.tensor(lengths), lengths, batch.trees)


def passes_for(batch, per_tile):
    return Passes(32, 2 * LONGEST, batch.nodes, per_tile, torch.device("cpu"))


def attend(batch, padding=0, per_tile=4):
    own = passes_for(batch, per_tile)
    own.prepare(step_of(batch, padding))
    filler = batch.queries.new_full((padding * batch.nodes, *batch.queries.shape[1:]), torch.nan)
    results = own.attend(torch.cat([batch.queries, filler]), batch.keys, batch.values, batch.scale)
    return results[: len(batch.queries)], own


@pytest.mark.parametrize("nodes", [1, 4])
@pytest.mark.parametrize("seed", range(21))
def test_it_equals_plain_attention(seed, nodes):
    dtype = list(CLOSE)[seed % 3]
    batch = random_batch(seed, 2, 1 + seed % 4, 16, dtype, 2 + seed, seed % 7 != 6, nodes)
    results, _ = attend(batch, padding=seed % 4, per_tile=2 + seed % 5)
    tolerance = CLOSE[dtype]
    torch.testing.assert_close(results.float(), batch.expected(), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("seed", range(6))
def test_the_count_of_loaded_tokens_is_what_the_kernel_gets_and_no_pass_is_empty(seed, monkeypatch):
    given, kernel = [], kernels._attend_with_torch

    def recording(queries, keys, values, reads, scale):
        given.append(reads.lengths[reads.starts.diff() > 0].tolist())
        assert reads.starts[-1] == len(queries)
        assert reads.starts.diff().max() <= reads.most_queries
        return kernel(queries, keys, values, reads, scale)

    monkeypatch.setattr(kernels, "_attend_with_torch", recording)
    batch = random_batch(seed, 1, 1, 8, requests=22)
    saved = attend(batch, per_tile=8)[1].saved
    own, shared = given
    assert min(own + shared) > 0
    # A tile of requests that share nothing reads one token, which is not counted.
    loaded = sum(own) + sum(length for length in shared if length > 1)
    assert loaded == sum(batch.lengths) - saved < 0.75 * sum(batch.lengths)


def test_contexts_outgrow_their_positions_and_the_cache_moves_their_slots(monkeypatch):
    monkeypatch.setattr(passes, "GROWTH", 3)
    batch = random_batch(1, 2, 2, 16, requests=9)
    whole, own, step = batch.lengths, passes_for(batch, 4), step_of(batch)
    prompts = [len(member.tokens) // 4 for member in batch.members]
    for written in range(1, 12):
        batch.lengths = [min(most, n + written) for n, most in zip(prompts, whole, strict=True)]
        # Every token gets another slot.
        batch.table[:] = (batch.table + 1) % len(batch.keys)
        batch.keys, batch.values = batch.keys.roll(1, 0), batch.values.roll(1, 0)
        own.prepare(replace(step, lengths=torch.tensor(batch.lengths), host_lengths=batch.lengths))
        results = own.attend(batch.queries, batch.keys, batch.values, batch.scale)
        torch.testing.assert_close(results, batch.expected(), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        # The pair would save (1000 + 200) / 2 a row, and the board's tiles save 1000 × 4 / 6.
        (200, [Tile([0, 2, 4], [(0, 1000)]), Tile([1, 3, 5], [(0, 1000)])]),
        (400, [Tile([1, 4], [(0, 1000), (1000, 1400)]), Tile([0, 2, 3, 5], [(0, 1000)])]),
    ],
)
def test_a_branch_and_its_fork_leave_the_board_s_tile_if_that_saves_more(history, expected):
    spans = [Span((0, 1, 2, 3, 4, 5), 0, 1000), Span((1, 4), 1000, 1000 + history)]
    assert tiles_of(Plan.of(spans, 7), most=4) == expected


def test_a_row_that_is_left_over_gets_no_tile():
    assert tiles_of(Plan.of([Span((0, 1, 2), 0, 99)], 3), most=2) == [Tile([0, 2], [(0, 99)])]


@pytest.mark.parametrize("nodes", [1, 4])
@pytest.mark.parametrize("dtype", CLOSE)
def test_the_server_s_check_passes_rounding_and_fails_lost_tokens(dtype, nodes):
    batch = random_batch(2, 2, 2, 64, dtype, nodes=nodes)
    step, pools = step_of(batch), (batch.keys, batch.values)

    def error(results):
        return worst_error(step, batch.queries, results, pools, batch.scale)

    assert error(attend(batch)[0]) < TOLERANCES[dtype] / 3
    shorter = replace(batch, lengths=[length - 1 for length in batch.lengths])
    assert error(attend(shorter)[0]) > TOLERANCES[dtype]
    assert not error(torch.full_like(batch.queries, torch.nan)) <= TOLERANCES[dtype]
