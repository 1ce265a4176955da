"""`cpt_shared` under the rules of CUDA graphs, which only a GPU would enforce. It needs SGLang's
classes, and no server."""

from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch
from sglang.srt.layers.radix_attention import RadixAttention
from sglang.srt.server_args import ServerArgs
from torch.overrides import TorchFunctionMode

from cpt_sgl.runtime.gpu import backend as backend_module
from cpt_sgl.runtime.gpu import decoder, kernels, support
from cpt_sgl.runtime.gpu.backend import SharedAttention
from tests.support.batches import LONGEST, random_batch

CAPTURED, KV_HEADS, GROUP, SIZE = 8, 2, 3, 64


class MHATokenToKVPool:
    dtype, use_hnd, start_layer = torch.float32, False, 0

    def __init__(self):
        self.keys, self.values = torch.zeros(2, CAPTURED * LONGEST + 1, KV_HEADS, SIZE)
        self.get_key_buffer, self.get_value_buffer = lambda _: self.keys, lambda _: self.values


def runner_with(pool=None, has_sinks=False, flags=None, **layer):
    attention = RadixAttention(KV_HEADS * GROUP, layer.pop("size", SIZE), 0.2, KV_HEADS, 0, **layer)
    table = torch.zeros(CAPTURED + 3, 2 * LONGEST, dtype=torch.int32)
    return SimpleNamespace(
        model=torch.nn.ModuleList([attention]),
        req_to_token_pool=SimpleNamespace(req_to_token=table),
        token_to_kv_pool=pool or MHATokenToKVPool(),
        dtype=torch.float32,
        page_size=1,
        model_config=SimpleNamespace(has_attention_sinks=has_sinks),
        server_args=ServerArgs(model_path="dummy", **flags or {}),
        prefill_attention_backend_str="fa3",
        decode_attention_backend_str="cpt_shared",
    )


class Recording:
    """Stands in for a kernel during a capture, which runs nothing."""

    def __init__(self, kernel, launches):
        self.kernel, self.launches = kernel, launches

    def __getitem__(self, grid):
        return lambda *given, **named: self.launches.append((self.kernel[grid], given, named))


class Graph:
    """SGLang's static inputs, and the launches of one capture."""

    def __init__(self):
        self.runner, self.launches = runner_with(), []
        self.backend = SharedAttention(self.runner)
        self.backend.init_cuda_graph_state(CAPTURED, CAPTURED)
        self.queries = torch.zeros(CAPTURED, KV_HEADS * GROUP, SIZE)
        self.rows, self.lengths = torch.zeros(CAPTURED).long(), torch.ones(CAPTURED).long()
        self.backend.init_forward_metadata_out_graph(self.view(0), in_capture=True)
        recorders = {n: Recording(getattr(kernels, n), self.launches) for n in ("attend", "merge")}
        with patch.multiple(kernels, **recorders):
            self.results = self.backend.forward_decode(
                self.queries.flatten(1), None, None, self.runner.model[0], None
            )

    def view(self, padding):
        given = {"req_pool_indices": self.rows, "seq_lens": self.lengths}
        host = self.lengths.clone()
        return SimpleNamespace(batch_size=CAPTURED, num_padding=padding, seq_lens_cpu=host, **given)

    def load(self, batch):
        count, pool = len(batch.members), self.runner.token_to_kv_pool
        pool.keys[: len(batch.keys)], pool.values[: len(batch.keys)] = batch.keys, batch.values
        self.runner.req_to_token_pool.req_to_token[: len(batch.table)] = batch.table
        self.rows[:], self.lengths[:], self.queries[:count] = 0, 1, batch.queries
        self.rows[:count], self.lengths[:count] = batch.table_rows, torch.tensor(batch.lengths)
        return self.view(CAPTURED - count)

    def prepare(self, batch, view):
        with patch.object(backend_module, "members_of", lambda *_: list(batch.members)):
            self.backend.init_forward_metadata_out_graph(view)

    def replay(self, batch):
        self.prepare(batch, self.load(batch))
        for launch, given, named in self.launches:
            launch(*given, **named)
        return self.results.view_as(self.queries)[: len(batch.members)]


def test_a_capture_s_launches_give_right_results_for_later_batches(monkeypatch):
    monkeypatch.setattr(decoder, "STEPS_PER_DIVISION", 2)
    graph = Graph()
    assert len(graph.launches) == 3
    for seed, requests in enumerate((8, 3, 1, 6)):
        batch = random_batch(seed, KV_HEADS, GROUP, SIZE, requests=requests)
        whole = batch.lengths
        # The same members, as their contexts grow to what the table holds.
        shortest = [len(member.tokens) // 4 + 1 for member in batch.members]
        for lengths in [shortest, whole, whole][: 3 if seed == 1 else 2]:
            batch.lengths = lengths
            torch.testing.assert_close(graph.replay(batch), batch.expected(), atol=1e-5, rtol=1e-5)
    assert graph.backend.status.loaded_tokens < graph.backend.status.context_tokens


def test_a_dummy_batch_of_thousands_of_requests_leaves_no_buffers_of_its_size():
    backend, rows = SharedAttention(runner_with()), 4096
    ones = torch.ones(rows).long()
    dummy = SimpleNamespace(
        batch_size=rows, req_pool_indices=ones, seq_lens=ones, seq_lens_cpu=ones
    )
    backend.init_forward_metadata_out_graph(dummy)
    assert rows <= len(backend._decoder._outputs) < 1.1 * rows
    backend.init_cuda_graph_state(CAPTURED, CAPTURED)
    assert [each.rows for each in backend._decoders] == [CAPTURED]


def test_a_step_reads_nothing_back_from_the_device():
    class Watching(TorchFunctionMode):
        def __torch_function__(self, function, types, given=(), named=None):
            reads = ("tolist", "item", "cpu", "numpy", "__bool__", "__int__", "__index__", "to")
            if function.__name__ in reads:
                read_from.append(given[0].untyped_storage().data_ptr())
            return function(*given, **named or {})

    graph, batch, read_from = Graph(), random_batch(0, KV_HEADS, GROUP, SIZE), []
    view = graph.load(batch)
    with Watching():
        for _ in range(2):
            graph.prepare(batch, view)
    assert read_from == [view.seq_lens_cpu.untyped_storage().data_ptr()] * 2


class SWAKVPool(MHATokenToKVPool):
    pass


class Fp8Pool(MHATokenToKVPool):
    dtype = torch.float8_e4m3fn


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"sliding_window_size": 128}, "sliding-window"),
        ({"logit_cap": 30.0}, "capped"),
        ({"size": 96}, "heads of size 96"),
        ({"has_sinks": True}, "sinks"),
        ({"pool": SWAKVPool()}, "SWAKVPool"),
        ({"pool": Fp8Pool()}, "float8"),
        ({"flags": {"speculative_algorithm": "NGRAM"}}, "speculative"),
        ({"flags": {"pp_size": 2}}, "pipeline"),
    ],
)
def test_what_it_does_not_cover_is_refused_by_name(changes, name):
    with pytest.raises(RuntimeError, match=name):
        SharedAttention(runner_with(**changes))


def test_a_gpu_gets_only_the_variants_that_are_compiled_here():
    runner = runner_with(size=32)
    assert "float32" in next(support.pool_obstacles(runner.token_to_kv_pool, torch.float32, False))
    assert "size 32" in next(support.layer_obstacles(runner.model, False, False))
