"""Copies cached notes to a new position in a branch's cached history.

The copy is inserted into the radix tree as an ordinary node. From then on the tree owns its slots,
and locks, evicts, backs up and frees them as any others.
"""

import math
from array import array
from typing import Any

import torch
from sglang.srt.layers.rotary_embedding.utils import apply_rotary_emb
from sglang.srt.mem_cache.base_prefix_cache import InsertParams, MatchPrefixParams
from sglang.srt.mem_cache.common import evict_from_tree_cache
from sglang.srt.mem_cache.radix_cache import RadixKey
from torch import Tensor

from cpt_sgl.runtime.graft_key import GraftKey, Miss, source_of
from cpt_sgl.runtime.splice.support import Rope


class Grafter:
    def __init__(self, cache: Any, rope: Rope) -> None:
        self._cache = cache
        self._allocator = cache.token_to_kv_pool_allocator
        self._rope = rope

    def graft(self, tokens: "array[int]", key: GraftKey, salt: str | None) -> Miss | None:
        """Makes every span a part of the cached prompt, or tells why it cannot."""

        def match(ids: "array[int]") -> Any:
            path = RadixKey(ids, key.namespace, cache_salt=salt)
            return self._cache.match_prefix(MatchPrefixParams(key=path))

        reached = self._usable(match(tokens[:-1]))
        for span, (start, end) in enumerate(key.spans):
            if reached >= end:
                continue
            history, notes = match(tokens[:end]), match(source_of(tokens, key.source, (start, end)))
            held, noted = history.device_prefix_len, notes.device_prefix_len - key.source
            if held < start or noted < end - start:
                return Miss(span=span, history=held < start, notes=noted < end - start)
            slots = None if self._is_loading() else self._allocate(end - held, (history, notes))
            if slots is None:
                return Miss(span=span)
            self._copy(self._slots(notes)[-len(slots) :], slots, shift=start - key.source)
            target = RadixKey(tokens[:end], key.namespace, cache_salt=salt)
            value = torch.cat([self._slots(history), slots])
            self._cache.insert(InsertParams(key=target, value=value, prev_prefix_len=held))
            reached = self._usable(match(tokens[:-1]))
        return None

    def difference(self, tokens: "array[int]", key: GraftKey, salt: str | None) -> float:
        """Returns the largest relative error of the first layer's KV, or NaN if not cached."""
        pool, worst = self._allocator.get_kvcache(), []
        scopes = (key, key.model_copy(update={"scope": key.compare_with}))
        paths = [RadixKey(tokens[:-1], scope.namespace, cache_salt=salt) for scope in scopes]
        slots = [self._slots(self._cache.match_prefix(MatchPrefixParams(key=p))) for p in paths]
        if not key.spans or min(map(len, slots)) < key.spans[-1][1]:
            return math.nan
        torch.get_device_module(slots[0].device).synchronize()
        for buffer in (
            pool.get_key_buffer(pool.start_layer),
            pool.get_value_buffer(pool.start_layer),
        ):
            for start, end in key.spans:
                ours, theirs = (buffer[each[start:end]].float().flatten(1) for each in slots)
                worst.append(((ours - theirs).norm(dim=1) / theirs.norm(dim=1)).max())
        return float(torch.stack(worst).max())

    def _usable(self, match: Any) -> int:
        """Returns the matched tokens that SGLang will use.

        It loads none from the host if they are few.
        """
        on_host: int = match.host_hit_length
        if on_host and on_host < self._cache.load_back_threshold:
            on_host = 0
        return int(match.device_prefix_len) + on_host

    def _is_loading(self) -> bool:
        """Tells whether KV is still on its way from the host cache.

        The tree names slots as soon as their load is queued, which is before they are filled.
        """
        controller = self._cache.cache_controller
        return controller is not None and bool(controller.load_queue)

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
        pool, rotary = self._allocator.get_kvcache(), self._rope.embedding
        # Keys are stored after RoPE, and rotations compose: turn them by the change of position.
        cos, sin = rotary.cos_sin_cache[shift][None].float().chunk(2, dim=-1)
        for layer in range(pool.start_layer, pool.start_layer + pool.layer_num):
            keys, values = pool.get_key_buffer(layer), pool.get_value_buffer(layer)
            moved = keys[source].float()
            if layer not in self._rope.layers_without:
                turned = moved[..., : rotary.rotary_dim]
                turned.copy_(apply_rotary_emb(turned, cos, sin, rotary.is_neox_style))
            keys[target] = moved.to(keys.dtype)
            values[target] = values[source]
