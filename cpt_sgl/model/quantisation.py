"""How a checkpoint stores its weights and its cache, from its `quantization_config`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

# Four bits, and a scale for each small group.
FOUR_BITS = 4.5 / 8


@dataclass(frozen=True)
class Quantisation:
    # Bytes for each weight; None for the model's own type. Embeddings always have that.
    feed_forward: float | None = None
    mixer: float | None = None
    # SGLang then gives it an fp8 cache, unless a flag says otherwise.
    asks_for_fp8_cache: bool = False
    # Its `quant_method`, such as awq. Empty if it is not quantised.
    method: str = ""

    @staticmethod
    def of(config: Mapping[str, Any]) -> "Quantisation":
        groups = (config.get("config_groups") or {}).values()
        bits = [config.get("bits"), *((g.get("weights") or {}).get("num_bits") for g in groups)]
        name = f"{config.get('quant_method')} {config.get('quant_algo')}".lower()
        if 4 in bits or any(word in name for word in ("fp4", "int4", "awq", "gptq")):
            size: float | None = 1.0 if 8 in bits else FOUR_BITS
        else:
            size = 1.0 if 8 in bits or "fp8" in name or "int8" in name else None
        skipped = f"{config.get('modules_to_not_convert')} {config.get('ignore')}"
        cache_bits = (config.get("kv_cache_scheme") or {}).get("num_bits")
        return Quantisation(
            size,
            None if "self_attn" in skipped else size,
            cache_bits == 8 or config.get("kv_cache_quant_algo") == "FP8",
            _method_of(config),
        )


def _method_of(config: Mapping[str, Any]) -> str:
    # Early bitsandbytes checkpoints do not name their method.
    is_bitsandbytes = config.get("load_in_4bit") or config.get("load_in_8bit")
    return str(config.get("quant_method") or ("bitsandbytes" if is_bitsandbytes else "")).lower()
