"""Where SGLang meets `cpt_int8`: as a quantisation method, and while it reads a checkpoint."""

from collections.abc import Iterator
from typing import Any

from safetensors import safe_open
from sglang.srt.layers.quantization import QUANTIZATION_METHODS
from sglang.srt.plugins.hook_registry import HookRegistry, HookType
from sglang.srt.server_args import add_quantization_method_choices
from torch import Tensor

from cpt_sgl.runtime.cpu.int8.weights import Int8Config
from cpt_sgl.runtime.switches import INT8_METHOD

LOADING = "sglang.srt.model_loader.weight_utils"


def install() -> None:
    add_quantization_method_choices([INT8_METHOD])
    QUANTIZATION_METHODS[INT8_METHOD] = Int8Config
    for name, hook in (
        ("buffered_multi_thread_safetensors_weights_iterator", _one_tensor_at_a_time),
        # SGLang would ask the hub for a config file, and this method has none.
        ("get_quant_config", lambda *_args, **_kwargs: Int8Config()),
    ):
        HookRegistry.register(f"{LOADING}.{name}", hook, HookType.REPLACE)


def _one_tensor_at_a_time(files: list[str], **_options: Any) -> Iterator[tuple[str, Tensor]]:
    """Reopens the file for each tensor, since an open file keeps all that was read in memory."""
    for file in files:
        with safe_open(file, "pt") as tensors:
            names = tensors.keys()
        for name in names:
            with safe_open(file, "pt") as tensors:
                yield name, tensors.get_tensor(name)
