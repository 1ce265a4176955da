"""The `cpt_cpu` sampling backend, which honours a request's seed without any server flag."""

import secrets
from collections.abc import Callable
from typing import Any

import torch
from sglang.srt.layers.sampler import Sampler, register_sampler_backend
from sglang.srt.plugins.hook_registry import HookRegistry, HookType
from sglang.srt.runtime_context import get_exec
from torch import Tensor

from cpt_sgl.runtime.cpu.draw import draw
from cpt_sgl.runtime.switches import CPU_BACKEND


class CpuSampler(Sampler):  # type: ignore[misc]
    def _sample_from_probs(
        self, probs: Tensor, info: Any, positions: Tensor, simple_sampling_case: bool
    ) -> tuple[Tensor, None]:
        tokens = draw(probs, info.top_ks, info.top_ps, info.min_ps, info.sampling_seed, positions)
        return tokens.to(torch.int32), None


def install() -> None:
    register_sampler_backend(CPU_BACKEND, CpuSampler)
    HookRegistry.register(
        "sglang.srt.sampling.sampling_batch_info.SamplingBatchInfo.from_schedule_batch", _add_seeds
    )
    HookRegistry.register(
        "sglang.srt.arg_groups.platform_hook.handle_cpu_backends", _keep_choice, HookType.AROUND
    )


def _keep_choice(choose_for_cpu: Callable[[Any], None], server_args: Any) -> None:
    # On a CPU, SGLang would replace any sampling backend with its own.
    if server_args.sampling_backend != CPU_BACKEND or server_args.attention_backend is None:
        choose_for_cpu(server_args)


def _add_seeds(info: Any, _class: Any, batch: Any, *_args: Any, **_kwargs: Any) -> None:
    if get_exec().kernel.sampling_backend == CPU_BACKEND:
        seeds = [request.sampling_params.sampling_seed for request in batch.reqs]
        info.sampling_seed = torch.tensor(
            [secrets.randbits(63) if seed is None else seed for seed in seeds]
        )
