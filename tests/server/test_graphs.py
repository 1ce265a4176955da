"""`cpt_shared` under the rules of CUDA graphs, which only a GPU would enforce. It needs SGLang's
classes, and no server."""

from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch
from sglang.srt.layers.radix_attention import RadixAttention
from sglang.srt.server_args import ServerArgs
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cpt_sgl.runtime.gpu import backend as backend_module
from cpt_sgl.runtime.gpu import kernels, support
from cpt_sgl.runtime.gpu.backend import SharedAttention
from tests.support.batches import LONGEST, random_batch

CAPTURED, KV_HEADS, GROUP, SIZE = 8, 2, 3, 64
TORCH_KERNEL = kernels._attend_with_torch


class MHATokenToKVPool:
    dtype, use_hnd, start_layer, size = torch.float32, False, 0, CAPTURED * LONGEST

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


@torch.library.custom_op("cpt_tests::attend", mutates_args=())
def one_launch(
    queries: torch.Tensor,
    keys: torch.Tensor,
    values: torch.Tensor,
    tables: list[torch.Tensor],
    most_queries: int,
    scale: float,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Makes the kernel one operation, as fa3 is."""
    return tuple(TORCH_KERNEL(queries, keys, values, kernels.Pass(*tables, most_queries), scale))


def launch(queries, keys, values, reads, scale):
    return kernels.Partial(*one_launch(queries, keys, values, list(reads[:3]), reads[3], scale))


class Capture(TorchDispatchMode):
    """Records each operation with its very tensors, as a CUDA graph does."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, operation, types, given=(), named=None):
        assert "local_scalar" not in str(operation), "a capture cannot read from the device"
        results = operation(*given, **named or {})
        if not operation.is_view:
            self.operations.append((operation, given, named or {}, results))
        return results

    def replay(self):
        for operation, given, named, results in self.operations:
            anew = tree_leaves(operation(*given, **named))
            for old, new in zip(tree_leaves(results), anew, strict=True):
                old.copy_(new)


class Graph:
    """SGLang's static inputs, and one capture."""

    def __init__(self, nodes):
        self.runner, self.capture, self.nodes = runner_with(), Capture(), nodes
        self.backend = SharedAttention(self.runner, nodes)
        with patch.object(kernels, "_attend_with_torch", launch):
            # SGLang captures smaller batches too, on the same buffers.
            self.backend.init_cuda_graph_state(CAPTURED + 4, (CAPTURED + 4) * nodes)
        self.queries = torch.zeros(CAPTURED * nodes, KV_HEADS * GROUP, SIZE)
        self.rows, self.lengths = torch.zeros(CAPTURED).long(), torch.ones(CAPTURED).long()
        self.backend.init_forward_metadata_out_graph(self.view(0), in_capture=True)
        with self.capture:
            self.results = self.backend.forward_decode(
                self.queries.flatten(1), None, None, self.runner.model[0], None
            )

    def view(self, padding, trees=None):
        given = {"req_pool_indices": self.rows, "seq_lens": self.lengths}
        given["spec_info"] = SimpleNamespace(custom_mask=None if trees is None else trees.flatten())
        host = self.lengths.clone()
        return SimpleNamespace(batch_size=CAPTURED, num_padding=padding, seq_lens_cpu=host, **given)

    def load(self, batch):
        count, pool = len(batch.members), self.runner.token_to_kv_pool
        pool.keys[: len(batch.keys)], pool.values[: len(batch.keys)] = batch.keys, batch.values
        self.runner.req_to_token_pool.req_to_token[: len(batch.table)] = batch.table
        self.rows[:], self.lengths[:], self.queries[: len(batch.queries)] = 0, 1, batch.queries
        self.rows[:count], self.lengths[:count] = batch.table_rows, torch.tensor(batch.lengths)
        return self.view(CAPTURED - count, batch.trees)

    def prepare(self, batch, view):
        scheduled = {"members_of": lambda *_: list(batch.members), "is_scheduled": lambda _: True}
        with patch.multiple(backend_module, **scheduled):
            self.backend.init_forward_metadata_out_graph(view)

    def replay(self, batch):
        self.prepare(batch, self.load(batch))
        self.capture.replay()
        return self.results.view_as(self.queries)[: len(batch.queries)]


@pytest.mark.parametrize("nodes", [1, 4])
def test_a_capture_gives_right_results_for_later_batches_and_is_checked(nodes):
    graph = Graph(nodes)
    for seed, requests in enumerate((8, 3, 1, 6)):
        batch = random_batch(seed, KV_HEADS, GROUP, SIZE, requests=requests, nodes=nodes)
        # The same members, as their contexts grow to what the table holds.
        shortest = [len(member.tokens) // 4 + 1 for member in batch.members]
        for lengths in (shortest, batch.lengths):
            batch.lengths = lengths
            torch.testing.assert_close(graph.replay(batch), batch.expected(), atol=1e-5, rtol=1e-5)
            graph.backend.check_step(was_a_graph=True)
    status = graph.backend.status
    assert status.loaded_tokens < status.context_tokens
    assert status.is_proven


def test_a_dummy_batch_of_thousands_of_requests_leaves_no_buffers_of_its_size():
    backend, rows = SharedAttention(runner_with(), 1), 4096
    ones = torch.ones(rows).long()
    dummy = SimpleNamespace(
        batch_size=rows, req_pool_indices=ones, seq_lens=ones, seq_lens_cpu=ones
    )
    backend.init_forward_metadata_out_graph(dummy)
    assert backend._passes.width < 1000
    backend.init_cuda_graph_state(CAPTURED, CAPTURED)
    assert backend._outside_graphs is None


@pytest.mark.parametrize("nodes", [1, 4])
def test_a_step_reads_nothing_back_from_the_device(nodes):
    class Watching(TorchFunctionMode):
        def __torch_function__(self, function, types, given=(), named=None):
            reads = ("tolist", "item", "cpu", "numpy", "__bool__", "__int__", "__index__")
            if function.__name__ in reads:
                read_from.append(given[0].untyped_storage().data_ptr())
            return function(*given, **named or {})

    graph, read_from = Graph(nodes), []
    batch = random_batch(0, KV_HEADS, GROUP, SIZE, nodes=nodes)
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
        ({"size": 512}, "heads of size 512"),
        ({"has_sinks": True}, "sinks"),
        ({"pool": SWAKVPool()}, "SWAKVPool"),
        ({"pool": Fp8Pool()}, "float8"),
        ({"flags": {"speculative_algorithm": "EAGLE"}}, "speculative decoding by EAGLE"),
        ({"flags": {"speculative_algorithm": "NGRAM"}}, "speculative_attention_mode=prefill"),
        ({"flags": {"pp_size": 2}}, "pipeline"),
    ],
)
def test_what_it_does_not_cover_is_refused_by_name(changes, name):
    with pytest.raises(RuntimeError, match=name):
        SharedAttention(runner_with(**changes), 1)


@pytest.mark.parametrize(
    ("capability", "dtype", "obstacles"),
    [
        ((8, 0), torch.float16, []),
        ((9, 0), torch.float32, ["a model in torch.float32"]),
        ((12, 0), torch.bfloat16, ["a GPU of compute capability 12.0 (fa3 runs on 8.0 to 9.0)"]),
    ],
)
def test_a_gpu_needs_fa3_and_half_precision(monkeypatch, capability, dtype, obstacles):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert list(support.device_obstacles(torch.device("cuda"), dtype)) == obstacles
