"""The Triton kernels: in Triton's interpreter, and compiled for GPUs that we do not have."""

import json
import math
import os
import subprocess
import sys
from unittest.mock import patch

import pytest
import torch
from triton.runtime.interpreter import InterpreterBuilder

from cpt_sgl.runtime.gpu import decoder as decoder_module
from cpt_sgl.runtime.gpu.check import TOLERANCES, worst_error
from cpt_sgl.runtime.gpu.decoder import Decoder, Shape
from cpt_sgl.runtime.gpu.kernels import TILES
from cpt_sgl.runtime.sharing.plan import Planner
from tests.support.batches import random_batch

CLOSE = {torch.float32: 1e-5, torch.float16: 2e-3, torch.bfloat16: 2e-2}
# For one block of threads, in KiB.
SHARED_MEMORY = {80: 163, 89: 99, 90: 227, 100: 227, 120: 99}


def resident_programs(variant, architecture):
    """A multiprocessor has 65,536 registers, given out in eights, and keeps 1 KiB a block."""
    registers = 32 * variant["num_warps"] * 8 * math.ceil(variant["registers"] / 8)
    memory = (SHARED_MEMORY[architecture] + 1) * 1024
    return min(65_536 // registers, memory // (variant["shared"] + 1024))


def decode(batch, padding=0, multiprocessors=2):
    heads, size = batch.queries.shape[1:]
    decoder = Decoder(
        Shape(heads, batch.keys.shape[1], size, multiprocessors), 32, torch.device("cpu")
    )
    table_rows = torch.cat([batch.table_rows, torch.zeros(padding, dtype=torch.long)])
    lengths = torch.tensor(batch.lengths + [1] * padding)
    decoder.prepare(Planner().plan(batch.members), batch.lengths, table_rows, lengths)
    queries = torch.cat([batch.queries, batch.queries.new_full((padding, heads, size), torch.nan)])
    return decoder.attend(queries, batch.keys, batch.values, batch.table, batch.scale), decoder


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_it_equals_plain_attention(seed):
    group, size, dtype = 1 + seed % 8, (64, 128)[seed // 8], list(CLOSE)[seed % 3]
    batch = random_batch(seed, 1 + (group < 4), group, size, dtype, shares=seed % 7 != 6)
    results, _ = decode(batch, padding=seed % 3)
    real, tolerance = len(batch.members), CLOSE[dtype]
    torch.testing.assert_close(
        results[:real].float(), batch.expected(), atol=tolerance, rtol=tolerance
    )
    assert not results[real:].any()


@pytest.mark.slow
def test_a_group_larger_than_a_tile_and_what_the_kernel_loads():
    """The plan's count of loaded tokens is compared with the loads themselves."""
    batch, loaded, load = (
        random_batch(4, 1, 8, 16, requests=22),
        [],
        InterpreterBuilder.create_masked_load,
    )

    def counting(self, pointers, mask, *others, **options):
        first, addresses = batch.keys.data_ptr(), pointers.data[mask.data.astype(bool)]
        loaded.append(((first <= addresses) & (addresses < first + batch.keys.nbytes)).sum())
        return load(self, pointers, mask, *others, **options)

    assert max(len(span.rows) for span in Planner().plan(batch.members).spans) > 64 // 8
    with patch.object(InterpreterBuilder, "create_masked_load", counting):
        results, decoder = decode(batch, multiprocessors=3)
    torch.testing.assert_close(results, batch.expected(), atol=1e-5, rtol=1e-5)
    assert sum(loaded) == 16 * (sum(batch.lengths) - decoder.saved) < 16 * 0.6 * sum(batch.lengths)


@pytest.mark.slow
def test_a_plan_with_more_parts_than_the_buffers_hold_shares_less_and_is_right(monkeypatch):
    batch = random_batch(4, 1, 1, 16, requests=32)
    roomy = decode(batch, multiprocessors=1)[1]
    # With the room for cuts, 96 parts: three for each request.
    monkeypatch.setattr(decoder_module, "PARTS_PER_REQUEST", -3)
    results, tight = decode(batch, multiprocessors=1)
    torch.testing.assert_close(results, batch.expected(), atol=1e-5, rtol=1e-5)
    assert tight.saved < roomy.saved


@pytest.mark.parametrize("dtype", CLOSE)
def test_the_launch_s_check_passes_rounding_and_fails_a_lost_block(dtype):
    batch = random_batch(2, 2, 2, 64, dtype)
    contexts = [batch.context(row) for row in range(len(batch.members))]
    given = (batch.queries, decode(batch)[0], (batch.keys, batch.values))
    assert worst_error(*given, contexts, batch.scale) < TOLERANCES[dtype] / 3
    contexts[0] = contexts[0][:-16]
    assert worst_error(*given, contexts, batch.scale) > TOLERANCES[dtype]


@pytest.fixture(scope="module")
def compiled():
    """In one other process, since this one has Triton's interpreter switched on."""
    # Importing flashinfer names the machine's ptxas, if any. Every machine has Triton's own.
    dropped = {"TRITON_INTERPRET", "TRITON_PTXAS_BLACKWELL_PATH"}
    environment = {name: value for name, value in os.environ.items() if name not in dropped}
    command = [sys.executable, "-m", "tests.support.compile_kernels", *map(str, SHARED_MEMORY)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return dict(zip(SHARED_MEMORY, json.loads(done.stdout), strict=True))


@pytest.mark.slow
@pytest.mark.xdist_group("compile")
@pytest.mark.parametrize("architecture", SHARED_MEMORY)
def test_every_variant_compiles_without_spills_and_is_resident_as_assumed(compiled, architecture):
    variants = compiled[architecture]
    # Two tiles and the merge, for two types and two sizes of heads.
    assert len(variants) == 12
    for variant in variants:
        assert variant["spilled"] == 0 < variant["registers"], variant
        assert variant["shared"] <= SHARED_MEMORY[architecture] * 1024, variant
    for tile in TILES[architecture]:
        own = [variant for variant in variants if variant.get("ROWS") == tile.rows]
        assert min(resident_programs(each, architecture) for each in own) == tile.programs, own
