"""What a CPU server cannot run: some checkpoints, and int8 weights with some models or flags."""

from collections.abc import Iterator, Mapping

from pydantic import JsonValue

from cpt_sgl.model.architecture import Architecture
from cpt_sgl.runtime.switches import CPU_BACKEND, INT8_METHOD

# By `quant_method`. SGLang has only GPU kernels for these.
GPU_CHECKPOINTS = {"awq": "AWQ", "bitsandbytes": "bitsandbytes"}
INT8_KINDS = ("llama", "mistral", "qwen2", "qwen3", "smollm3")
# The kernels work on whole vectors of the processor.
HEAD_MULTIPLE, WIDTH_MULTIPLE = 16, 8


def gpu_checkpoint(model: Architecture | None, flags: Mapping[str, JsonValue]) -> str | None:
    """Returns the name of the checkpoint's quantisation, if only a GPU can run it."""
    methods = f"{model and model.quantisation.method} {flags.get('quantization')}"
    return next((name for method, name in GPU_CHECKPOINTS.items() if method in methods), None)


def int8_obstacles(model: Architecture | None, flags: Mapping[str, JsonValue]) -> Iterator[str]:
    names = ("attention_backend", "decode_attention_backend", "prefill_attention_backend")
    backends = {flags.get(name) or CPU_BACKEND for name in names}
    faults = {
        f"an attention backend other than {CPU_BACKEND}": backends != {CPU_BACKEND},
        f"quantization={flags['quantization']}": flags["quantization"] != INT8_METHOD,
        f"dtype={flags['dtype']}": flags["dtype"] not in ("float32", "float"),
        "a quantised KV cache": flags["kv_cache_dtype"] not in ("auto", "bf16", "bfloat16"),
        "SGLang's Transformers fallback": flags.get("model_impl") == "transformers",
        "pipeline parallelism": str(flags.get("pp_size") or 1) != "1",
    }
    yield from (what for what, has in faults.items() if has)
    if model is not None:
        yield from _model_obstacles(model)


def _model_obstacles(model: Architecture) -> Iterator[str]:
    if model.kind not in INT8_KINDS:
        yield f"the architecture {model.kind} (it takes {', '.join(INT8_KINDS)})"
        return
    if model.has_windows:
        yield "sliding-window layers"
    if model.quantisation.method:
        yield f"a checkpoint that is quantised already ({model.quantisation.method})"
    for layer, _ in model.layers:
        head_size, inner_width = layer.kv_width / 2, layer.feed_forward / (3 * model.hidden)
        if head_size % HEAD_MULTIPLE:
            yield f"a head size that is no multiple of {HEAD_MULTIPLE}"
        if model.hidden % WIDTH_MULTIPLE or inner_width % WIDTH_MULTIPLE:
            yield f"a layer's width that is no multiple of {WIDTH_MULTIPLE}"
