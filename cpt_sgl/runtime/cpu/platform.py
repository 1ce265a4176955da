"""Lets stock SGLang run on a plain CPU, and registers our attention backend and sampler.

SGLang's own CPU platform needs a special build of its kernels. An out-of-tree platform gets the
native torch version of every layer instead.
"""

import multiprocessing
from typing import Any

from sglang.srt.platforms.cpu import CpuSRTPlatform
from sglang.srt.platforms.device_mixin import PlatformEnum
from sglang.srt.platforms.interface import PlatformCapabilities
from sglang.srt.plugins.hook_registry import HookRegistry

from cpt_sgl.runtime.cpu.layers import speed_up
from cpt_sgl.runtime.switches import CPU_BACKEND, INT8_METHOD


class CpuPlatform(CpuSRTPlatform):  # type: ignore[misc]
    _enum = PlatformEnum.OOT
    capabilities = PlatformCapabilities()

    def get_default_attention_backend(self) -> str:
        return CPU_BACKEND

    def post_load_model(self, model: Any) -> None:
        from sglang.srt.runtime_context import get_exec

        if _is_int8():
            from cpt_sgl.runtime.cpu.int8.layers import complete

            complete(model)
        # With `torch_native` the model stays as SGLang ships it.
        elif get_exec().kernel.attention_backend == CPU_BACKEND:
            speed_up(model)


def install() -> None:
    from sglang.srt.layers.attention.attention_registry import register_attention_backend
    from sglang.srt.server_args import add_attention_backend_choices

    from cpt_sgl.runtime.cpu import drafts, host_cache, sampler
    from cpt_sgl.runtime.sharing import members

    add_attention_backend_choices([CPU_BACKEND])
    register_attention_backend(CPU_BACKEND)(_create_attention)
    members.install()
    sampler.install()
    host_cache.install()
    drafts.install()
    HookRegistry.register("sglang.srt.entrypoints.engine._set_envs_and_config", _fork_workers)


def _fork_workers(*_args: Any, **_kwargs: Any) -> None:
    """Makes SGLang fork its workers.

    Only CUDA needs them spawned, which imports SGLang again in each.
    """
    multiprocessing.set_start_method("fork", force=True)


def _create_attention(runner: Any) -> Any:
    from cpt_sgl.runtime.cpu.attention import CpuAttention
    from cpt_sgl.runtime.cpu.int8.attention import CompiledAttention

    return CompiledAttention(runner) if _is_int8() else CpuAttention(runner)


def _is_int8() -> bool:
    from sglang.srt.runtime_context import get_model

    return bool(get_model().quantization == INT8_METHOD)
