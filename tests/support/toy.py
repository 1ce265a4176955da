"""A model and a GPU whose sizes are small and all different, to work out costs by hand."""

from dataclasses import replace

from cpt_sgl.model.architecture import Architecture
from cpt_sgl.model.layers import Layer
from cpt_sgl.records import Request
from cpt_sgl.settings import HardwareSettings
from tests.support.scripted import settings_for

# In 16 bits, a token's KV takes 2 × 10 × 2 = 40 bytes in one layer.
FULL = Layer(per_token=1000, per_pair=30, kv_heads=2, kv_width=10, active_width=7, feed_forward=600)
WINDOWED = replace(FULL, window=4)
RECURRENT = Layer(per_token=500, state=9)
EXPERTS = replace(FULL, experts=4, active_experts=1, expert_size=100)
# Bytes and FLOPs a second, and fixed costs of whole seconds.
GPU = HardwareSettings(
    name="toy",
    memory_gb=None,
    kv_read_tb_s=2e-12,
    weights_read_tb_s=3e-12,
    attention_tflop_s=500e-12,
    matmul_tflop_s=70e-12,
    host_load_gb_s=5e-9,
    shared_read_share=0.8,
    step_ms=17_000.0,
    request_ms=19_000.0,
    draft_step_ms=43_000.0,
    draft_request_ms=41_000.0,
    sync_ms=23_000.0,
    expert_layer_us=29e6,
    expert_token_us=31e6,
    all_reduce_us=37e6,
    all_reduce_gb_s=4e-9,
)


def model_of(*layers, **changes):
    """Three full layers, unless pairs of a layer and its count are given."""
    model = Architecture("toy", 11, 13, layers or ((FULL, 3),), kv_heads_per_head=0.25, heads=8)
    return replace(model, **changes)


def server_with(args=None, **keys):
    return settings_for().server.replace(args=args or {}, **keys)


def request(prompt, cached, output, purpose="sampling", **others):
    counts = {"prompt_tokens": prompt, "cached_tokens": cached, "completion_tokens": output}
    place = {"step": 0, "branch": 0, "started": 0, "ended": 0}
    return Request(purpose=purpose, **counts, **place | others)
