"""The splice plugin: copies cached notes to a new position in a branch's cached history.

Just before the scheduler looks a request up, the copy is inserted into the radix tree as an
ordinary node. From then on the tree owns its slots, and locks, evicts and frees them as any others.
When the history or the notes are gone, nothing is inserted and the request is prefilled as usual.
"""

from array import array
from typing import Any

import torch
from sglang.srt.layers.rotary_embedding.utils import apply_rotary_emb
from sglang.srt.mem_cache.base_prefix_cache import InsertParams, MatchPrefixParams
from sglang.srt.mem_cache.common import evict_from_tree_cache
from sglang.srt.mem_cache.radix_cache import RadixKey
from sglang.srt.plugins.hook_registry import HookRegistry, HookType
from torch import Tensor

from cpt_sgl import graft_key
from cpt_sgl.runtime.splice.support import find_rotary


class Grafter:
    def __init__(self, cache: Any, rotary: Any) -> None:
        self._cache = cache
        self._allocator = cache.token_to_kv_pool_allocator
        self._rotary = rotary

    def graft(self, tokens: "array[int]", key: graft_key.GraftKey, salt: str | None) -> None:
        def path(ids: "array[int]") -> Any:
            return RadixKey(ids, key.namespace, cache_salt=salt)

        for start, end in key.spans:
            target = path(tokens[:end])
            history = self._cache.match_prefix(MatchPrefixParams(key=target))
            held = history.device_prefix_len
            if held == end:
                continue
            source = path(tokens[: key.source] + tokens[start:end])
            notes = self._cache.match_prefix(MatchPrefixParams(key=source))
            if held < start or notes.device_prefix_len < len(source):
                return
            slots = self._allocate(end - held, keep=(history, notes))
            if slots is None:
                return
            self._copy(self._slots(notes)[-len(slots) :], slots, shift=start - key.source)
            value = torch.cat([self._slots(history), slots])
            self._cache.insert(InsertParams(key=target, value=value, prev_prefix_len=held))

    def _slots(self, match: Any) -> Tensor:
        slots: Tensor = self._cache.path_device_indices(match.last_device_node)
        return slots[: match.device_prefix_len]

    def _allocate(self, count: int, keep: tuple[Any, ...]) -> Tensor | None:
        locks = [self._cache.lock(match.last_device_node) for match in keep]
        try:
            if self._allocator.available_size() + self._cache.evictable_size() < count:
                return None
            evict_from_tree_cache(self._cache, count)
            slots: Tensor | None = self._allocator.alloc(count)
            return slots
        finally:
            for lock in locks:
                self._cache.unlock(lock)

    def _copy(self, source: Tensor, target: Tensor, shift: int) -> None:
        # With overlapped scheduling, a batch in flight may still write to slots that were freed.
        torch.get_device_module(target.device).synchronize()
        pool, width = self._allocator.get_kvcache(), self._rotary.rotary_dim
        # Keys are stored after RoPE, and rotations compose: turn them by the change of position.
        cos, sin = self._rotary.cos_sin_cache[shift][None].float().chunk(2, dim=-1)
        for layer in range(pool.start_layer, pool.start_layer + pool.layer_num):
            keys, values = pool.get_key_buffer(layer), pool.get_value_buffer(layer)
            moved = keys[source].float()
            moved[..., :width] = apply_rotary_emb(
                moved[..., :width], cos, sin, self._rotary.is_neox_style
            )
            keys[target] = moved.to(keys.dtype)
            values[target] = values[source]


def install() -> None:
    scheduler = "sglang.srt.managers.scheduler.Scheduler"
    request = "sglang.srt.managers.schedule_batch.Req"
    HookRegistry.register(f"{scheduler}.__init__", _attach_grafter, HookType.AFTER)
    HookRegistry.register(f"{scheduler}._add_request_to_queue", _read_key, HookType.BEFORE)
    HookRegistry.register(f"{request}.init_next_round_input", _graft, HookType.BEFORE)


def _attach_grafter(_result: None, scheduler: Any, *_args: Any, **_kwargs: Any) -> None:
    scheduler.tree_cache.cpt_grafter = Grafter(scheduler.tree_cache, find_rotary(scheduler))


def _read_key(_scheduler: Any, req: Any, *_args: Any, **_kwargs: Any) -> None:
    # A retracted request is queued a second time, with its key already read.
    if hasattr(req, "cpt_graft") or not (req.extra_key or "").startswith(graft_key.PREFIX):
        return
    key, req.extra_key = req.extra_key, None
    if req.to_finish is not None:
        return
    try:
        req.cpt_graft = graft_key.decode(key, len(req.origin_input_ids))
        req.extra_key = req.cpt_graft.namespace
    except ValueError as error:
        req.set_finish_with_abort(str(error))


def _graft(req: Any, tree_cache: Any = None, *_args: Any, **_kwargs: Any) -> None:
    wanted = hasattr(req, "cpt_graft") and req.to_finish is None and not req.retracted_stain
    if wanted and tree_cache is not None:
        tree_cache.cpt_grafter.graft(req.origin_input_ids, req.cpt_graft, req.cache_salt)
