"""SGLang's requests as members of a plan. An attention backend is not told of them otherwise."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from sglang.srt.plugins.hook_registry import HookRegistry, HookType

from cpt_sgl.runtime.graft_key import source_of
from cpt_sgl.runtime.sharing.plan import TOKEN, Graft, Member

WORKER_STEP = "sglang.srt.managers.tp_worker.TpModelWorker.forward_batch_generation"
SAMPLED_POSITIONS = 4

# The requests of the batch that the worker is running, row by row.
_requests: list[Any] = []
# The latest batch and its members. They are kept because most steps repeat the batch before.
_latest: tuple[object, list[Member]] = (None, [])


@cache
def install() -> None:
    HookRegistry.register(WORKER_STEP, _with_requests, HookType.AROUND)


def _with_requests(step: Callable[..., Any], worker: Any, batch: Any, *args: Any, **kw: Any) -> Any:
    _requests[:] = () if batch is None else batch.reqs
    try:
        return step(worker, batch, *args, **kw)
    finally:
        _requests.clear()


def is_scheduled(rows: int) -> bool:
    """Tells whether the batch is a real one, and not a warm-up or a graph's capture."""
    return len(_requests) == rows


def members_of(runner: Any, lengths: Sequence[int], rows: Sequence[int]) -> list[Member]:
    """Returns a member for each of these rows, which compute one token each.

    `lengths` are those of the whole batch.

    A batch that the scheduler did not make, as at a graph's capture, shares nothing.
    """
    global _latest
    if not is_scheduled(len(lengths)):
        return [Member("") for _ in rows]
    batch = (rows, [*map(attrgetter("retraction_count"), _requests)], [*_requests])
    if batch != _latest[0]:
        _latest = batch, [_member(runner, _requests[row], lengths[row]) for row in rows]
    return _latest[1]


def _member(runner: Any, request: Any, length: int) -> Member:
    # After a retraction its KV is computed or grafted anew.
    retractions, member = getattr(request, "cpt_member", (-1, None))
    if member is not None and retractions == request.retraction_count:
        return member  # type: ignore[no-any-return]
    unseen = (request.input_embeds, request.positional_embed_overrides, request.multimodal_inputs)
    if length < len(request.origin_input_ids) or any(part is not None for part in unseen):
        return Member("")
    prompt = np.array(request.origin_input_ids, TOKEN)
    # The cache shares whole pages, and never a prompt's last token.
    shareable = (len(prompt) - 1) // runner.page_size * runner.page_size
    namespace = repr((request.extra_key, request.cache_salt, request.lora_id))
    grafts = _grafts(runner, request, namespace)
    member = Member(namespace, prompt[:shareable].tobytes(), grafts)
    request.cpt_member = request.retraction_count, member
    return member


def _grafts(runner: Any, request: Any, namespace: str) -> tuple[Graft, ...]:
    """Returns a request's grafts, with an identity that is equal only where their KV is.

    Notes that fell back to a prefill have the tokens of a graft, and other KV. So a few of the last
    layer's values, which depend on all that they attended to, are part of the identity.
    """
    key = getattr(request, "cpt_graft", None)
    # A request that missed a graft is cut to one token, and may still be decoded once.
    if key is None or not key.spans or key.spans[-1][1] > len(request.origin_input_ids):
        return ()
    pool, table = runner.token_to_kv_pool, runner.req_to_token_pool.req_to_token
    last = SAMPLED_POSITIONS - 1
    positions = [[a + (b - 1 - a) * at // last for at in range(last + 1)] for a, b in key.spans]
    slots = table[request.kv.req_pool_idx, torch.tensor(positions, device=table.device)]
    values = pool.get_value_buffer(pool.start_layer + pool.layer_num - 1)[slots, 0].float().cpu()
    grafts = []
    for (start, end), sample in zip(key.spans, values.numpy(), strict=True):
        source = np.array(source_of(request.origin_input_ids, key.source, (start, end)), TOKEN)
        digest = hashlib.sha1(sample.tobytes() + source.tobytes(), usedforsecurity=False)
        grafts.append(Graft(start, end, (namespace, digest.digest())))
    return tuple(grafts)
