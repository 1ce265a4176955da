"""FLOPs and KV memory from token counts. docs/costs.md gives the formulas."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pydantic import JsonValue

from cpt_sgl.cost.server_sizes import attention_ranks
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.model.layers import Layer
from cpt_sgl.runtime.switches import INT8_FLAGS
from cpt_sgl.settings import ServerSettings

# A recurrent state is kept in float32.
STATE_BYTES = 4


@dataclass
class Work:
    """Runs of positions [start, end) that were computed, and how many logits were needed."""

    spans: list[tuple[int, int]] = field(default_factory=list)
    logits: int = 0
    # By a span's index, how often its positions count on average, if not once.
    times: dict[int, float] = field(default_factory=dict)

    def add(self, start: int, end: int, logits: int = 0, times: float = 1) -> None:
        if end > start:
            if times != 1:
                self.times[len(self.spans)] = times
            self.spans.append((start, end))
        self.logits += logits

    @property
    def tokens(self) -> float:
        return self._total([end - start for start, end in self.spans])

    def pairs(self, window: int = 0) -> float:
        """Counts the pairs of a query and a key that it sees, its own included."""
        if not window:
            return self._total([(b * (b + 1) - a * (a + 1)) // 2 for a, b in self.spans])
        early = Work([(min(a, window), min(b, window)) for a, b in self.spans], 0, self.times)
        return early.pairs() + window * (self.tokens - early.tokens)

    def _total(self, each: list[int]) -> float:
        return sum(each) + sum((times - 1) * each[at] for at, times in self.times.items())


def exact_flops(model: Architecture, work: Work) -> float:
    """Counts every matrix product, with real head sizes, and logits only where they are used."""
    return product_flops(model, work.tokens, work.logits) + attention_flops(model, work)


def product_flops(model: Architecture, tokens: float, logits: float) -> float:
    """Counts the products with the weights, which are all but those of attention."""
    layers = sum(count * layer.per_token for layer, count in model.layers)
    return 2 * (layers * tokens + model.hidden * model.vocabulary * logits)


def attention_flops(model: Architecture, work: Work) -> float:
    return 2 * sum(n * layer.per_pair * work.pairs(layer.window) for layer, n in model.layers)


def paper_flops(model: Architecture, work: Work) -> float:
    """Applies the paper's formula: full attention in every layer, and h for heads × head size."""
    h, tokens = model.hidden, work.tokens
    attention = h * h * (2 * model.kv_heads_per_head + 2) * tokens + h * (2 * work.pairs() - tokens)
    layers = sum(n * (attention + 3 * h * layer.active_width * tokens) for layer, n in model.layers)
    return 2 * (layers + h * model.vocabulary * tokens)


def kv_bytes(model: Architecture, tokens: int, sequences: int, server: ServerSettings) -> int:
    """Returns the least KV memory that the architecture needs, over all GPUs of one replica."""
    total = 0.0
    for layer, count in model.layers:
        kept = min(tokens, sequences * layer.window) if layer.window else tokens
        total += count * (token_bytes(layer, server) * kept + layer.state * sequences * STATE_BYTES)
    return round(total)


def kv_bytes_read(model: Architecture, steps: Work, server: ServerSettings) -> float:
    """Returns the bytes that decode steps at these positions read.

    Each reads all keys that it sees.
    """
    return sum(
        count * token_bytes(layer, server) * steps.pairs(layer.window)
        + count * layer.state * STATE_BYTES * steps.tokens
        for layer, count in model.layers
    )


def token_bytes(layer: Layer, server: ServerSettings) -> float:
    """Returns the bytes of one token's KV in one layer. Each GPU needs a whole KV head."""
    return max(layer.kv_heads, attention_ranks(server)) * layer.kv_width * value_bytes(server)


def value_bytes(server: ServerSettings) -> float:
    kind = server.flags.get("kv_cache_dtype")
    return own_type_bytes(server) if kind in (None, "auto") else _bytes_of(str(kind))


def own_type_bytes(server: ServerSettings) -> float:
    """Returns the bytes of one activation, or of one weight that is not quantised."""
    return _bytes_of(str(server.flags.get("dtype") or ("float" if server.device == "cpu" else "")))


def as_served(
    server: ServerSettings, model: Architecture, reported: Mapping[str, JsonValue]
) -> ServerSettings:
    """Adds the flags that the server reported, or that the model or int8 weights imply."""
    is_int8 = server.device == "cpu" and server.cpu_weights == "int8"
    flags = (INT8_FLAGS if is_int8 else {}) | server.flags | dict(reported)
    if model.quantisation.asks_for_fp8_cache and flags.get("kv_cache_dtype") in (None, "auto"):
        flags["kv_cache_dtype"] = "fp8_e4m3"
    return server.replace(args=flags)


def _bytes_of(kind: str) -> float:
    if "fp4" in kind:
        return 0.5
    if "fp8" in kind:
        return 1.0
    return 4.0 if "32" in kind or kind == "float" else 2.0
