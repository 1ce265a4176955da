"""Where SGLang's scheduler calls the grafter: when a request arrives, and when its turn comes."""

import os
from collections.abc import Callable
from typing import Any

from sglang.srt.plugins.hook_registry import HookRegistry, HookType

from cpt_sgl.runtime import graft_key
from cpt_sgl.runtime.splice.graft import Grafter
from cpt_sgl.runtime.splice.support import find_rope
from cpt_sgl.runtime.switches import IF_POSSIBLE, SPLICE_SWITCH


def install() -> None:
    scheduler = "sglang.srt.managers.scheduler.Scheduler"
    request = "sglang.srt.managers.schedule_batch.Req"
    HookRegistry.register(f"{scheduler}.__init__", _attach_grafter, HookType.AFTER)
    HookRegistry.register(f"{scheduler}._add_request_to_queue", _on_arrival, HookType.AROUND)
    HookRegistry.register(f"{request}.init_next_round_input", _on_its_turn, HookType.BEFORE)


def _attach_grafter(_result: None, scheduler: Any, *_args: Any, **_kwargs: Any) -> None:
    try:
        scheduler.tree_cache.cpt_grafter = Grafter(scheduler.tree_cache, find_rope(scheduler))
    except RuntimeError:
        if os.environ.get(SPLICE_SWITCH) != IF_POSSIBLE:
            raise


def _on_arrival(
    enqueue: Callable[..., None], scheduler: Any, req: Any, *args: Any, **kwargs: Any
) -> None:
    # A retracted request is queued a second time, with its key already read.
    is_new = hasattr(scheduler.tree_cache, "cpt_grafter") and not hasattr(req, "cpt_graft")
    if is_new and (req.extra_key or "").startswith(graft_key.PREFIX):
        _read_key(req)
        if (key := getattr(req, "cpt_graft", None)) and key.compare_with:
            grafter = scheduler.tree_cache.cpt_grafter
            difference = grafter.difference(req.origin_input_ids, key, req.cache_salt)
            _end(scheduler, req, f"{graft_key.COMPARED}{difference}")
            return
        miss = _miss(req, scheduler.tree_cache)
        # Without room for the copy, the request waits for its turn like any other.
        if miss is not None and (miss.history or miss.notes):
            _end(scheduler, req, miss.encode())
            return
    enqueue(scheduler, req, *args, **kwargs)


def _on_its_turn(req: Any, tree_cache: Any = None, *_args: Any, **_kwargs: Any) -> None:
    if tree_cache is not None and (miss := _miss(req, tree_cache)):
        req.set_finish_with_abort(miss.encode(), status_code=None)


def _read_key(req: Any) -> None:
    key, req.extra_key = req.extra_key, None
    if req.to_finish is None:
        try:
            req.cpt_graft = graft_key.decode(key, len(req.origin_input_ids))
            req.extra_key = req.cpt_graft.namespace
        except ValueError as error:
            req.set_finish_with_abort(str(error))


def _miss(req: Any, cache: Any) -> graft_key.Miss | None:
    """Grafts. A request that is not strict has no miss: what is left of it is prefilled."""
    key = getattr(req, "cpt_graft", None)
    if key is None or not key.spans or req.to_finish is not None:
        return None
    miss: graft_key.Miss | None = cache.cpt_grafter.graft(req.origin_input_ids, key, req.cache_salt)
    return miss if key.strict else None


def _end(scheduler: Any, req: Any, message: str) -> None:
    """Answers at once. `set_finish_with_abort` would still cost a forward pass."""
    from sglang.srt.managers.scheduler import _make_abort_req

    reason = {"type": "abort", "message": message}
    scheduler.send_abort_output(_make_abort_req(req, finished_reason=reason), req)
    scheduler._release_aborted_request(req)
