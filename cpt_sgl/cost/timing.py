"""The model of time: what one replica takes for a step, a read and a prefill.

docs/costs.md explains each term, and docs/benchmarks.md checks them.
"""

import math
from dataclasses import astuple, dataclass
from functools import cached_property

from cpt_sgl.cost.decode_backend import decode_backend, query_heads, tokens_in_a_step
from cpt_sgl.cost.formulas import (
    Work,
    attention_flops,
    kv_bytes,
    kv_bytes_read,
    own_type_bytes,
    product_flops,
    token_bytes,
    value_bytes,
)
from cpt_sgl.cost.server_sizes import attention_ranks
from cpt_sgl.cost.weights import quantisation_of, weight_bytes_read
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.model.quantisation import FOUR_BITS
from cpt_sgl.runtime.cpu.saving import is_worth_a_call
from cpt_sgl.runtime.gpu.shapes import requests_per_tile
from cpt_sgl.runtime.switches import CPU_BACKEND, SHARED_BACKEND
from cpt_sgl.settings import HardwareSettings, ServerSettings

TERA, GIGA = 1e12, 1e9
# Experts in four bits are unpacked for each product, which then runs at this share of the rate.
UNPACKED_SHARE = 1 / 3


@dataclass(frozen=True)
class Seconds:
    kv_reads: float = 0
    # All else in decode steps: weights, all-reduces and the fixed cost.
    steps: float = 0
    prefill: float = 0
    host_loads: float = 0

    @property
    def total(self) -> float:
        return self.kv_reads + self.steps + self.prefill + self.host_loads

    def __add__(self, other: "Seconds") -> "Seconds":
        return Seconds(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __mul__(self, factor: float) -> "Seconds":
        return Seconds(*(factor * part for part in astuple(self)))


@dataclass(frozen=True)
class Timing:
    """Prices one replica's work in seconds. Bytes and FLOPs are totals over all its GPUs."""

    hardware: HardwareSettings
    model: Architecture
    server: ServerSettings

    @cached_property
    def gpus(self) -> int:
        return attention_ranks(self.server)

    @cached_property
    def positions(self) -> int:
        return tokens_in_a_step(self.server)

    def step(self, batch: float) -> float:
        """Returns the time of a decode step for `batch` requests, without its KV reads."""
        rates, tokens = self.hardware, batch * self.positions
        fixed = rates.step_ms + rates.request_ms * batch + rates.sync_ms * math.log2(self.gpus)
        if self.positions > 1 and rates.device != "cpu":
            # The GPU stands idle while the host builds each request's mask.
            fixed += rates.draft_step_ms + rates.draft_request_ms * batch
        if self.decode_backend == SHARED_BACKEND:
            fixed += sum(count for _, count in self.model.layers) * rates.shared_pass_us / 1000
        reading = weight_bytes_read(self.model, self.server, tokens) / rates.weights_read_tb_s
        computing = product_flops(self.model, tokens, tokens) / rates.matmul_tflop_s
        products = max(reading, computing) / TERA / self.gpus
        return fixed / 1000 + products + self.experts(tokens) + self.all_reduces(tokens)

    def experts(self, tokens: float) -> float:
        """Returns what a step of a mixture of experts takes beyond reading its weights."""
        layers = sum(count for layer, count in self.model.layers if layer.experts)
        if not layers:
            return 0
        routing = layers * self.hardware.expert_layer_us + tokens * self.hardware.expert_token_us
        return routing / 1e6 + self._unpacked_products(tokens)

    def _unpacked_products(self, tokens: float) -> float:
        """Returns the time of products with four-bit experts, which do not overlap the reads."""
        if quantisation_of(self.model, self.server).feed_forward != FOUR_BITS:
            return 0
        weights = sum(
            n * layer.active_experts * layer.expert_size for layer, n in self.model.layers
        )
        rate = UNPACKED_SHARE * self.hardware.matmul_tflop_s
        return 2 * weights * tokens / rate / TERA / self.gpus

    def kv_reads(self, size: float) -> float:
        rates = self.hardware
        small = rates.kv_read_fp8_tb_s if value_bytes(self.server) <= 1 else None
        return size / (small or rates.kv_read_tb_s) / TERA / self.gpus

    def attention_in_steps(self, steps: Work) -> float:
        """Returns the time to read the KV at these positions.

        With drafts, the arithmetic may take longer.
        """
        reading = self.kv_reads(kv_bytes_read(self.model, steps, self.server))
        if self.positions == 1:
            return reading
        return max(reading, self.attention(self.positions * attention_flops(self.model, steps)))

    def saved_by_sharing(self, requests: float, tokens: int) -> float:
        """Returns the seconds that a step saves by reading the requests' shared `tokens` once."""
        on_cpu = self.decode_backend == CPU_BACKEND and is_worth_a_call(requests, tokens)
        if not on_cpu and self.decode_backend != SHARED_BACKEND:
            return 0
        full = [(layer, count) for layer, count in self.model.layers if not layer.window]
        once = self.kv_reads(tokens * sum(n * token_bytes(x, self.server) for x, n in full))
        pairs = requests * self.positions * tokens
        arithmetic = self.attention(2 * pairs * sum(n * layer.per_pair for layer, n in full))
        # The arithmetic is not shared, and may take longer than the reads.
        if on_cpu:
            return max(0, requests * once - max(once, arithmetic))
        per_tile = requests_per_tile(query_heads(self.model, self.server), self.positions)
        tiles = math.ceil(requests / max(1, per_tile))
        shared_pass = max(tiles * once, arithmetic) / self.hardware.shared_read_share
        return max(0, requests * once - shared_pass)

    @cached_property
    def decode_backend(self) -> object:
        return decode_backend(self.server)

    def attention(self, flops: float) -> float:
        return flops / self.hardware.attention_tflop_s / TERA / self.gpus

    def prefill(self, work: Work) -> float:
        products = product_flops(self.model, work.tokens, work.logits) / TERA / self.gpus
        attention = self.attention(attention_flops(self.model, work))
        return products / self.hardware.matmul_tflop_s + attention + self.all_reduces(work.tokens)

    def host_loads(self, tokens: float) -> float:
        """Returns the time to load tokens from the host cache.

        Each GPU loads its part over its own link.
        """
        each = kv_bytes(self.model, 2, 1, self.server) - kv_bytes(self.model, 1, 1, self.server)
        return tokens * each / self.hardware.host_load_gb_s / GIGA / self.gpus

    def all_reduces(self, tokens: float) -> float:
        if self.gpus == 1 or not tokens:
            return 0
        size, rates = tokens * self.model.hidden * own_type_bytes(self.server), self.hardware
        each = rates.all_reduce_us / 1e6 + size / rates.all_reduce_gb_s / GIGA
        return 2 * sum(count for _, count in self.model.layers) * each
