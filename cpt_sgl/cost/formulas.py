"""FLOPs and KV memory from token counts. docs/costs.md gives the formulas."""

from dataclasses import dataclass, field

from cpt_sgl.model.architecture import Architecture
from cpt_sgl.settings import ServerSettings

# A recurrent state is kept in float32.
STATE_BYTES = 4


@dataclass
class Work:
    """Runs of positions [start, end) that were computed, and how many logits were needed."""

    spans: list[tuple[int, int]] = field(default_factory=list)
    logits: int = 0

    def add(self, start: int, end: int, logits: int = 0) -> None:
        if end > start:
            self.spans.append((start, end))
        self.logits += logits

    @property
    def tokens(self) -> int:
        return sum(end - start for start, end in self.spans)

    def pairs(self, window: int = 0) -> int:
        """Of a query and a key that it sees, its own included."""
        if not window:
            return sum(end * (end + 1) - start * (start + 1) for start, end in self.spans) // 2
        early = Work([(min(start, window), min(end, window)) for start, end in self.spans])
        return early.pairs() + window * (self.tokens - early.tokens)


def exact_flops(model: Architecture, work: Work) -> float:
    """Every matrix product, with real head sizes and logits only where they are used."""
    tokens = work.tokens
    layers = sum(
        count * (layer.per_token * tokens + layer.per_pair * work.pairs(layer.window))
        for layer, count in model.layers
    )
    return 2 * (layers + model.hidden * model.vocabulary * work.logits)


def paper_flops(model: Architecture, work: Work) -> float:
    """The paper's formula: full attention in every layer, with heads × head size taken for h."""
    h, tokens = model.hidden, work.tokens
    attention = h * h * (2 * model.kv_heads_per_head + 2) * tokens + h * (2 * work.pairs() - tokens)
    layers = sum(n * (attention + 3 * h * layer.active_width * tokens) for layer, n in model.layers)
    return 2 * (layers + h * model.vocabulary * tokens)


def kv_bytes(model: Architecture, tokens: int, sequences: int, server: ServerSettings) -> int:
    """The least that the architecture needs, over all ranks of one replica."""
    flags = server.flags
    split = flags.get("attn_dp_size") or (server.dp_size if flags.get("enable_dp_attention") else 1)
    ranks = max(1, int(str(flags.get("tp_size") or server.tp_size)) // int(str(split)))
    total = 0.0
    for layer, count in model.layers:
        kept = min(tokens, sequences * layer.window) if layer.window else tokens
        # Each rank needs a whole KV head.
        values = max(layer.kv_heads, ranks) * layer.kv_width * kept
        total += count * (values * value_bytes(server) + layer.state * sequences * STATE_BYTES)
    return round(total)


def value_bytes(server: ServerSettings) -> float:
    flags = server.flags
    kind = flags.get("kv_cache_dtype", "auto")
    if kind in (None, "auto"):
        kind = flags.get("dtype") or ("float32" if server.device == "cpu" else "bfloat16")
    sizes = {"fp4": 0.5, "fp8": 1.0, "32": 4.0}
    return next(
        (size for name, size in sizes.items() if name in str(kind)), 4.0 if kind == "float" else 2.0
    )
