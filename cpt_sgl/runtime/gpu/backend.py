"""The `cpt_shared` backend: SGLang's decode steps, drafts and CUDA graphs, mapped onto `Passes`."""

import time
from typing import Any

import torch
from sglang.srt.environ import envs
from sglang.srt.layers.attention.base_attn_backend import AttentionBackend
from sglang.srt.layers.radix_attention import RadixAttention
from sglang.srt.mem_cache.memory_pool import KVWriteLoc
from torch import Tensor

from cpt_sgl.runtime.gpu import check, shapes, support
from cpt_sgl.runtime.gpu.flags import flag_obstacles
from cpt_sgl.runtime.gpu.passes import GROWTH, Passes, Step
from cpt_sgl.runtime.gpu.status import PROBE, Status
from cpt_sgl.runtime.sharing.members import is_scheduled, members_of
from cpt_sgl.runtime.sharing.plan import Plan, Planner

# Of a larger batch, only the first requests are checked.
CHECKED_TOKENS = 1024


class SharedAttention(AttentionBackend):  # type: ignore[misc]
    def __init__(self, runner: Any, nodes: int) -> None:
        """`nodes` are a request's tokens in a step: one, or its tree of drafts."""
        self.req_to_token_pool = runner.req_to_token_pool
        self.token_to_kv_pool = runner.token_to_kv_pool
        self.status = Status()
        self._runner, self._nodes = runner, nodes
        self._planner = Planner(runner.page_size)
        self._table: Tensor = runner.req_to_token_pool.req_to_token
        layers = [layer for layer in runner.model.modules() if isinstance(layer, RadixAttention)]
        _refuse_what_is_not_covered(runner, layers, nodes)
        self._last = max(layers, key=lambda layer: layer.layer_id)
        self._longest = min(self._table.shape[1], self.token_to_kv_pool.size)
        self._in_graphs: Passes | None = None
        self._outside_graphs: Passes | None = None
        self._plan, self._plans, self._is_check_due = Plan([], [], []), 0, False
        self._has_checked_a_graft = False
        # The last layer's queries and results, where a graph's replay leaves them too.
        sizes = (2, CHECKED_TOKENS, self._last.tp_q_head_num, self._last.qk_head_dim)
        self._kept = torch.zeros(sizes, dtype=runner.dtype, device=self._table.device)

    def init_cuda_graph_state(self, max_bs: int, max_num_tokens: int) -> None:
        if self._in_graphs is None or self._in_graphs.rows < max_bs:
            self._in_graphs = self._new_passes(max_bs, self._longest)
        self._outside_graphs = None

    def get_cuda_graph_seq_len_fill_value(self) -> int:
        return 1

    def init_forward_metadata_out_graph(self, batch: Any, in_capture: bool = False) -> None:
        started = time.perf_counter()
        self.status.has_graphs |= in_capture
        lengths = batch.seq_lens_cpu.tolist()
        rows = batch.batch_size - (getattr(batch, "num_padding", 0) or 0)
        members = members_of(self._runner, lengths[:rows], range(rows))
        plan = self._planner.plan(members)
        trees = self._trees(batch, rows) if self._nodes > 1 else None
        self._step = Step(plan, self._table, batch.req_pool_indices, batch.seq_lens, lengths, trees)
        self._passes = self._passes_for(batch.batch_size, max(lengths))
        self._passes.prepare(self._step)
        if plan is not self._plan:
            self._is_probe = any(PROBE in member.namespace for member in members)
            self._note_new(plan)
        self.status.count(sum(lengths[:rows]), self._passes.saved, time.perf_counter() - started)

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
        if save_kv_cache and k is not None:
            self.token_to_kv_pool.set_kv_buffer(layer, KVWriteLoc.for_batch(batch), k, v)
        queries = q.reshape(len(q), layer.tp_q_head_num, layer.qk_head_dim)
        results = self._passes.attend(queries, *self._pools(layer), layer.scaling)
        if layer is self._last:
            self._kept[0, : len(q)] = queries[:CHECKED_TOKENS]
            self._kept[1, : len(q)] = results[:CHECKED_TOKENS]
        return results.flatten(1)

    # SGLang checks drafts as an extend. Prefills go to the other backend.
    forward_extend = forward_decode

    def check_step(self, was_a_graph: bool) -> None:
        """Compares the step that has just run with plain attention, if a check is due.

        A difference raises RuntimeError, which ends the server.
        """
        if not self._is_check_due:
            return
        self._is_check_due = False
        if not self._is_probe and check.has_twins(self._step):
            self._plans -= 1  # The next plan is checked in its place.
            return
        queries, results = self._kept
        pools, scale = self._pools(self._last), self._last.scaling
        error = check.worst_error(self._step, queries, results, pools, scale)
        if not error <= check.TOLERANCES[results.dtype]:
            raise RuntimeError(
                f"server.attention_backend=cpt_shared differs from unshared attention by "
                f"{error:.1e} on this machine, in a batch of {len(self._plan.tails)}: leave that "
                "key out, and please report this"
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

    def _trees(self, batch: Any, rows: int) -> Tensor:
        shape = (rows, self._nodes, self._nodes)
        if not is_scheduled(rows):
            # A capture or a warm-up has no drafts.
            return torch.ones(shape, dtype=torch.bool, device=self._table.device)
        trees: Tensor = batch.spec_info.custom_mask.view(shape)
        return trees

    def _passes_for(self, rows: int, longest: int) -> Passes:
        for passes in (self._in_graphs, self._outside_graphs):
            if passes is not None and rows <= passes.rows and longest <= passes.width:
                return passes
        self._outside_graphs = self._new_passes(rows, min(self._longest, longest + GROWTH))
        return self._outside_graphs

    def _new_passes(self, rows: int, width: int) -> Passes:
        group = self._last.tp_q_head_num // self._last.tp_k_head_num
        per_tile = shapes.requests_per_tile(group, self._nodes)
        return Passes(rows, width, self._nodes, per_tile, self._table.device)

    def _pools(self, layer: Any) -> tuple[Tensor, Tensor]:
        pool = self.token_to_kv_pool
        return pool.get_key_buffer(layer.layer_id), pool.get_value_buffer(layer.layer_id)


def _refuse_what_is_not_covered(runner: Any, layers: list[Any], nodes: int) -> None:
    device = runner.req_to_token_pool.req_to_token.device
    obstacles = [
        *flag_obstacles(lambda name: getattr(runner.server_args, name)),
        *support.device_obstacles(device, runner.dtype),
        *support.pool_obstacles(runner.token_to_kv_pool, runner.dtype),
        *support.layer_obstacles(layers, runner.model_config.has_attention_sinks, nodes),
    ]
    # That switch would record the planning once, and replay it for every later batch.
    if envs.SGLANG_ENABLE_METADATA_GLUE_GRAPH.get():
        obstacles.append("SGLANG_ENABLE_METADATA_GLUE_GRAPH")
    if runner.prefill_attention_backend_str == runner.decode_attention_backend_str:
        obstacles.append("prefills (it is a --decode-attention-backend)")
    support.refuse(obstacles)
