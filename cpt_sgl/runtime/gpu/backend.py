"""The `cpt_shared` decode backend: SGLang's batches and CUDA graphs, mapped onto a `Decoder`."""

import logging
import time
from typing import Any

import torch
from sglang.srt.environ import envs
from sglang.srt.layers.attention.base_attn_backend import AttentionBackend, SharedReadEnds
from sglang.srt.layers.radix_attention import RadixAttention
from sglang.srt.mem_cache.memory_pool import KVWriteLoc
from torch import Tensor

from cpt_sgl.runtime.gpu import check, support
from cpt_sgl.runtime.gpu.decoder import Decoder, Shape
from cpt_sgl.runtime.gpu.flags import flag_obstacles
from cpt_sgl.runtime.gpu.kernels import IS_INTERPRETED
from cpt_sgl.runtime.gpu.status import PROBE, SLOW, Status
from cpt_sgl.runtime.sharing.members import is_scheduled, members_of
from cpt_sgl.runtime.sharing.plan import Plan, Planner

# The interpreter runs programs one after the other, so a few are enough to split spans.
INTERPRETED_MULTIPROCESSORS = 2


class SharedAttention(AttentionBackend):  # type: ignore[misc]
    def __init__(self, runner: Any) -> None:
        self.req_to_token_pool = runner.req_to_token_pool
        self.token_to_kv_pool = runner.token_to_kv_pool
        self.status, self._runner, self._planner = Status(), runner, Planner(runner.page_size)
        self._table: Tensor = runner.req_to_token_pool.req_to_token
        layers = [layer for layer in runner.model.modules() if isinstance(layer, RadixAttention)]
        _refuse_what_is_not_covered(runner, layers)
        self._last, device = max(layers, key=lambda layer: layer.layer_id), self._table.device
        heads = (self._last.tp_q_head_num, self._last.tp_k_head_num, self._last.qk_head_dim)
        if IS_INTERPRETED:
            self._shape = Shape(*heads, INTERPRETED_MULTIPROCESSORS)
        else:
            gpu = torch.cuda.get_device_properties(device)
            self._shape = Shape(*heads, gpu.multi_processor_count, 10 * gpu.major + gpu.minor)
        # The first holds the buffers of the graphs, if there are any; the last is the largest.
        self._decoders: list[Decoder] = []
        self._plan, self._plans, self._is_check_due = Plan([], [], []), 0, False
        self._has_checked_a_graft = False
        # The last layer's queries and results, where a graph's replay leaves them too.
        sizes = (2, len(self._table), self._shape.heads, self._shape.size)
        self._kept = torch.zeros(sizes, dtype=runner.dtype, device=device)
        if IS_INTERPRETED:
            logging.getLogger(__name__).warning(SLOW)

    def init_cuda_graph_state(self, max_bs: int, max_num_tokens: int) -> None:
        if not self._decoders or self._decoders[0].rows < max_bs:
            self._decoders = [Decoder(self._shape, max_bs, self._table.device)]

    def get_cuda_graph_seq_len_fill_value(self) -> int:
        return 1

    def shared_read_ends(self, mode: Any) -> Any:
        """Tells SGLang to keep the slot table until the step ends, as every layer reads it."""
        return SharedReadEnds.POST_REPLAY

    def init_forward_metadata_out_graph(self, batch: Any, in_capture: bool = False) -> None:
        started, status = time.perf_counter(), self.status
        status.has_graphs |= in_capture
        rows = batch.batch_size - (getattr(batch, "num_padding", 0) or 0)
        lengths = batch.seq_lens_cpu[:rows].tolist()
        members = members_of(self._runner, lengths, range(rows))
        plan = self._planner.plan(members)
        self._decoder = self._decoder_for(batch.batch_size, is_scheduled(rows))
        self._decoder.prepare(plan, lengths, batch.req_pool_indices, batch.seq_lens)
        if plan is not self._plan:
            self._is_probe = any(PROBE in member.namespace for member in members)
            self._note_new(plan)
        self._lengths = lengths
        status.count(sum(lengths), self._decoder.saved, time.perf_counter() - started)

    def forward_decode(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        layer: Any,
        batch: Any,
        save_kv_cache: bool = True,
        **more: Any,
    ) -> Tensor:
        support.refuse([f"attention with {name}" for name in more if more[name] is not None])
        pool = self.token_to_kv_pool
        if save_kv_cache and k is not None:
            pool.set_kv_buffer(layer, KVWriteLoc.for_batch(batch), k, v)
        queries = q.reshape(len(q), self._shape.heads, self._shape.size)
        results = self._decoder.attend(queries, *self._pools(layer), self._table, layer.scaling)
        if layer is self._last:
            self._kept[0, : len(q)], self._kept[1, : len(q)] = queries, results
        return results.flatten(1)

    def check_step(self, table_rows: Tensor, was_a_graph: bool) -> None:
        """Compares a decode step with plain attention, if a check is due.

        A difference raises RuntimeError, which ends the server.
        """
        if not self._is_check_due:
            return
        self._is_check_due = False
        rows = zip(table_rows.tolist(), self._lengths, strict=True)
        contexts = [self._table[row, :length] for row, length in rows]
        if not self._is_probe and check.has_twins(self._plan, contexts):
            self._plans -= 1  # The next plan is checked in its place.
            return
        queries, results = self._kept
        pools, scale = self._pools(self._last), self._last.scaling
        error = check.worst_error(queries, results, pools, contexts, scale)
        if not error <= check.TOLERANCES[results.dtype]:
            raise RuntimeError(
                f"server.attention_backend=cpt_shared differs from unshared attention by "
                f"{error:.1e} on this machine, in a batch of {len(contexts)}: leave that key out, "
                "and please report this"
            )
        self._has_checked_a_graft |= any(span.is_graft for span in self._plan.spans)
        self.status.passed(error, bool(self._plan.spans), was_a_graph)

    def _note_new(self, plan: Plan) -> None:
        """Decides whether the step of a new plan is checked.

        Beside the launch's probes, the 1st, 2nd, 4th and so on of all plans that share are checked,
        and the first with a graft. So are real sizes, at next to no cost.
        """
        self._plan, self._is_check_due = plan, self._is_probe
        if plan.spans and not self._is_probe:
            self._plans += 1
            is_new_kind = not self._has_checked_a_graft and any(s.is_graft for s in plan.spans)
            self._is_check_due = is_new_kind or self._plans.bit_count() == 1

    def _decoder_for(self, rows: int, may_share: bool) -> Decoder:
        if not self._decoders or self._decoders[-1].rows < rows:
            if not may_share:
                # flashinfer tunes itself on thousands of dummy requests. Keep no such buffers.
                return Decoder(self._shape, rows, self._table.device, may_share=False)
            self._decoders[1:] = [Decoder(self._shape, 1 << rows.bit_length(), self._table.device)]
        return next(decoder for decoder in self._decoders if decoder.rows >= rows)

    def _pools(self, layer: Any) -> tuple[Tensor, Tensor]:
        pool = self.token_to_kv_pool
        return pool.get_key_buffer(layer.layer_id), pool.get_value_buffer(layer.layer_id)


def _refuse_what_is_not_covered(runner: Any, layers: list[Any]) -> None:
    obstacles = [
        *flag_obstacles(lambda name: getattr(runner.server_args, name)),
        *support.pool_obstacles(runner.token_to_kv_pool, runner.dtype, IS_INTERPRETED),
        *support.layer_obstacles(layers, runner.model_config.has_attention_sinks, IS_INTERPRETED),
    ]
    # That switch would record the planning once, and replay it for every later batch.
    if envs.SGLANG_ENABLE_METADATA_GLUE_GRAPH.get():
        obstacles.append("SGLANG_ENABLE_METADATA_GLUE_GRAPH")
    if runner.prefill_attention_backend_str == runner.decode_attention_backend_str:
        obstacles.append("prefills (it is a --decode-attention-backend)")
    support.refuse(obstacles)
