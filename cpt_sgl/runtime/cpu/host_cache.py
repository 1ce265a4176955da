"""Lets SGLang's hierarchical cache run where the device is the host: its transfers are copies."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

# SGLang keeps 10 GiB free, which a small machine does not have.
RESERVE_BYTES = 2**30


def install() -> None:
    from sglang.srt.mem_cache.pool_host import base, common, mha

    mha.transfer_kv_direct = _transfer
    common._cuda_host_register = _nothing
    common._cuda_host_unregister = base._cuda_host_unregister = mha._cuda_host_unregister = _nothing
    base.HICACHE_HOST_MEMORY_RESERVE_BYTES = RESERVE_BYTES
    torch.cpu.Stream.synchronize = _nothing  # type: ignore[attr-defined]


def _transfer(
    src_layers: Sequence[Tensor],
    dst_layers: Sequence[Tensor],
    src_indices: Tensor,
    dst_indices: Tensor,
    page_size: int,
) -> None:
    for source, target in zip(src_layers, dst_layers, strict=True):
        target[dst_indices] = source[src_indices]


def _nothing(*_args: Any, **_kwargs: Any) -> None: ...
