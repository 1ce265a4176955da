"""FLOPs from token counts. docs/costs.md gives the formulas."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cpt_sgl.cost.ledger import EXTRACTION
from cpt_sgl.errors import CptError
from cpt_sgl.records import Flops, Priced, Request


@dataclass(frozen=True)
class Work:
    """The paper's S and Q, and the number of positions whose logits are needed."""

    tokens: int = 0
    square: int = 0
    logits: int = 0

    @staticmethod
    def between(start: int, end: int, logits: int = 0) -> "Work":
        return Work(end - start, end**2 - start**2, logits)

    def __add__(self, other: "Work") -> "Work":
        return Work(
            self.tokens + other.tokens, self.square + other.square, self.logits + other.logits
        )


@dataclass(frozen=True)
class Dimensions:
    hidden: int
    layers: int
    heads: int
    kv_heads: int
    head_dim: int
    # The feed-forward width that one token passes through, averaged over layers.
    active_ffn: float
    vocabulary: int
    # Router outputs, averaged over layers.
    experts: float = 0

    @staticmethod
    def of(config: Any) -> "Dimensions":
        """From a transformers config, dense or mixture-of-experts."""

        def first(*names: str, default: int = 0) -> int:
            return next((v for name in names if (v := getattr(config, name, None))), default)

        hidden, layers = first("hidden_size"), first("num_hidden_layers")
        heads, dense = first("num_attention_heads"), first("intermediate_size", "ffn_dim")
        if not (hidden and layers and heads and (dense or first("moe_intermediate_size"))):
            raise CptError(f"cannot count FLOPs for a model of the type {config.model_type}")
        experts = first("num_experts", "num_local_experts", "n_routed_experts")
        width = first("moe_intermediate_size", default=dense)
        sparse = width * (first("num_experts_per_tok") + first("n_shared_experts")) + first(
            "shared_expert_intermediate_size"
        )
        sparse_layers = [
            layer
            for layer in range(first("first_k_dense_replace"), layers if experts else 0)
            if (layer + 1) % first("decoder_sparse_step", default=1) == 0
            and layer not in (getattr(config, "mlp_only_layers", None) or ())
        ]
        share = len(sparse_layers) / layers
        return Dimensions(
            hidden=hidden,
            layers=layers,
            heads=heads,
            kv_heads=first("num_key_value_heads", default=heads),
            head_dim=first("head_dim", default=hidden // heads),
            active_ffn=share * sparse + (1 - share) * dense,
            vocabulary=config.vocab_size,
            experts=share * experts,
        )

    def paper(self, work: Work) -> float:
        """The paper's formula, which takes heads × head_dim for the hidden size."""
        h = self.hidden
        attention = h * h * (2 * self.kv_heads / self.heads + 2) * work.tokens + h * work.square
        feed_forward = 3 * h * self.active_ffn * work.tokens
        return 2 * (self.layers * (attention + feed_forward) + h * self.vocabulary * work.tokens)

    def exact(self, work: Work) -> float:
        """Every matrix product, with real head sizes and logits only where they are used."""
        queries, keys = self.heads * self.head_dim, self.kv_heads * self.head_dim
        weights = self.hidden * (2 * queries + 2 * keys + 3 * self.active_ffn + self.experts)
        per_layer = weights * work.tokens + queries * (work.square + work.tokens)
        return 2 * (self.layers * per_layer + self.hidden * self.vocabulary * work.logits)

    def kv_bytes(self, tokens: int, bytes_per_value: int = 2) -> int:
        return 2 * self.layers * self.kv_heads * self.head_dim * bytes_per_value * tokens


def price(requests: Sequence[Request], dimensions: Dimensions, method: str) -> Flops:
    decode = prefill = extraction = saved = Work()
    for request in requests:
        prompt, output = request.prompt_tokens, request.completion_tokens
        read = Work.between(request.cached_tokens, prompt, logits=min(1, output))
        # The last output token is never fed back.
        fed_back = max(0, output - 1)
        written = Work.between(prompt, prompt + fed_back, logits=fed_back)
        saved += Work.between(0, request.cached_tokens)
        if request.purpose in EXTRACTION:
            extraction += read + written
        else:
            prefill, decode = prefill + read, decode + written
    estimated, estimated_extraction = _estimator(requests, method)

    def priced(formula: Callable[[Work], float]) -> Priced:
        return Priced(
            computed=formula(decode + prefill + extraction),
            decode=formula(decode),
            prefill=formula(prefill),
            extraction=formula(extraction),
            saved_by_cache=formula(saved),
            estimator=formula(estimated + estimated_extraction),
            estimator_extraction=formula(estimated_extraction),
        )

    return Flops(exact=priced(dimensions.exact), paper=priced(dimensions.paper))


def _estimator(requests: Sequence[Request], method: str) -> tuple[Work, Work]:
    """The paper's estimate of sampling and of extraction, which ignores real cache hits."""
    sampling = extraction = Work()
    by_branch: dict[int | None, list[Request]] = defaultdict(list)
    for request in requests:
        if request.completion_tokens:
            by_branch[request.branch].append(request)
    for own in by_branch.values():
        if method in ("parallel", "deepconf"):
            # One request per trace, however many we used for it.
            length = max(r.prompt_tokens + r.completion_tokens for r in own)
            sampling += Work.between(0, length, sum(r.completion_tokens for r in own))
            continue
        reached = 0
        for request in own:
            prompt, output = request.prompt_tokens, request.completion_tokens
            if method == "leap":
                # Everything before the newly inserted text is taken as cached.
                start = min(reached, request.expected_cached_tokens + 1, prompt)
            else:
                start = 0 if request.purpose == "sampling" else prompt
            reached = prompt + output
            if request.purpose in EXTRACTION:
                extraction += Work.between(start, reached, output)
            else:
                sampling += Work.between(start, reached, output)
    return sampling, extraction
