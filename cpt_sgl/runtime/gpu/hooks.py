"""Where SGLang meets `cpt_shared`: as a backend, after each step, at launch and in /server_info."""

import multiprocessing
from dataclasses import asdict
from typing import Any

from sglang.srt.plugins.hook_registry import HookRegistry, HookType

from cpt_sgl.runtime.sharing import members
from cpt_sgl.runtime.switches import DRAFT_WORKER_CLASS, SHARED_BACKEND

# This process's, once its model is loaded.
_backends: list[Any] = []


def install() -> None:
    from sglang.srt.layers.attention.attention_registry import register_attention_backend
    from sglang.srt.server_args import add_attention_backend_choices

    add_attention_backend_choices([SHARED_BACKEND])
    register_attention_backend(SHARED_BACKEND)(_create)
    members.install()
    HookRegistry.register(members.WORKER_STEP, _after_a_step, HookType.AFTER)
    HookRegistry.register(DRAFT_WORKER_CLASS, _skip_the_full_masks, HookType.AFTER)
    state = "sglang.srt.managers.scheduler.Scheduler.get_internal_state"
    HookRegistry.register(state, _add_status, HookType.AFTER)
    if multiprocessing.current_process().name == "MainProcess":
        # The server is not ready before its warm-up has ended.
        warm_up = "sglang.srt.entrypoints.http_server._wait_and_warmup"
        HookRegistry.register(warm_up, _before_ready, HookType.BEFORE)


def _create(runner: Any) -> Any:
    from sglang.srt.runtime_context import get_spec

    from cpt_sgl.runtime.gpu.backend import SharedAttention

    speculation = get_spec()
    nodes = speculation.speculative_num_draft_tokens if speculation.speculative_algorithm else 1
    _backends[:] = [SharedAttention(runner, nodes)]
    return _backends[0]


def _skip_the_full_masks(_worker_class: Any, algorithm: Any, *_args: Any, **_kwargs: Any) -> None:
    """SGLang would build a mask as long as each context, in a Python loop. We read the tree's."""
    from sglang.srt.runtime_context import get_exec

    if algorithm.is_ngram() and get_exec().kernel.decode_attention_backend == SHARED_BACKEND:
        from sglang.srt.speculative import ngram_worker

        ngram_worker.USE_FULL_MASK = False


def _after_a_step(result: Any, _worker: Any, batch: Any, *_args: Any, **_kwargs: Any) -> None:
    if not _backends or batch is None:
        return
    if batch.forward_mode.is_decode() or batch.forward_mode.is_target_verify():
        _backends[0].check_step(bool(result.can_run_cuda_graph))


def _add_status(answer: Any, *_args: Any, **_kwargs: Any) -> None:
    if _backends:
        answer.internal_state[SHARED_BACKEND] = asdict(_backends[0].status)


def _before_ready(server_args: Any, *_args: Any, **_kwargs: Any) -> None:
    from cpt_sgl.runtime.gpu.probes import check_at_launch

    if server_args.decode_attention_backend == SHARED_BACKEND:
        check_at_launch(server_args)
