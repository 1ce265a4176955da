"""Speculative decoding as a server's flags describe it. Nothing here imports torch or SGLang."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import JsonValue

from cpt_sgl.errors import CptError
from cpt_sgl.runtime.switches import CPU_BACKEND, NGRAM
from cpt_sgl.settings import SamplingSettings, ServerSettings

# SGLang's defaults for n-gram speculation.
DEFAULT_TOKENS, DEFAULT_BREADTH = 12, 10
# With speculation SGLang would run 48 requests at once. Without, it allows at least this many.
RUNNING_REQUESTS = 2048
# Below 1, a draft is accepted although the model would have drawn another token.
THRESHOLDS = ("speculative_accept_threshold_single", "speculative_accept_threshold_acc")


@dataclass(frozen=True)
class Speculation:
    # None behind a router, which does not tell.
    algorithm: str | None
    # The tokens that a step computes for each request: its last one, and the drafts.
    tokens: int
    # The KV slots that SGLang keeps ready beyond each running request.
    reserve: int

    @staticmethod
    def of(flags: Mapping[str, Any]) -> "Speculation | None":
        """Reads it from the flags of a launch, or those that a server reports. Raises CptError."""
        if not flags.get("speculative_algorithm"):
            return None
        tokens = _count(flags, "speculative_num_draft_tokens") or DEFAULT_TOKENS
        breadth = _count(flags, "speculative_eagle_topk")
        breadth = breadth or _count(flags, "speculative_ngram_max_bfs_breadth") or DEFAULT_BREADTH
        depth = _count(flags, "speculative_num_steps") or 1
        algorithm = str(flags["speculative_algorithm"]).upper()
        return Speculation(algorithm, tokens, 2 * max(tokens, depth * breadth))

    @staticmethod
    def planned(server: ServerSettings) -> "Speculation | None":
        return Speculation.of(draft_flags(server) | server.flags)

    @property
    def may_have_a_trie(self) -> bool:
        """Tells whether its drafts may come from all that the server has generated before."""
        return self.algorithm in (NGRAM, None)


def draft_flags(server: ServerSettings) -> dict[str, JsonValue]:
    """Returns the flags for `server.drafts`, and those that any speculation needs.

    The user's own win.
    """
    flags: dict[str, JsonValue] = {}
    if server.drafts:
        flags = {"speculative_algorithm": NGRAM, "speculative_num_draft_tokens": server.drafts}
    if server.drafts or server.flags.get("speculative_algorithm"):
        flags["max_running_requests"] = RUNNING_REQUESTS
    return flags


def has_pages(flags: Mapping[str, Any]) -> bool:
    return str(flags.get("page_size") or 1) != "1"


def launch_obstacles(flags: Mapping[str, Any]) -> Iterator[str]:
    """Yields why a server that speculates would not start with these flags."""
    backend = flags.get("attention_backend")
    is_ngram = str(flags["speculative_algorithm"]).upper() == NGRAM
    is_paged = has_pages(flags) or backend == "trtllm_mha"
    if flags.get("device") == "cpu":
        if not is_ngram or backend not in (None, CPU_BACKEND):
            yield f"any algorithm but {NGRAM}, or any backend but {CPU_BACKEND}, on a CPU"
    elif is_ngram and backend not in (None, "flashinfer") and is_paged:
        yield f"pages of more than one token on {backend} (take flashinfer)"
    if is_ngram and (
        flags.get("enable_dp_attention") or str(flags.get("attn_dp_size") or 1) != "1"
    ):
        yield "DP attention"
    if is_ngram and str(flags.get("pp_size") or 1) != "1":
        yield "pipeline parallelism"


def sampling_obstacles(sampling: SamplingSettings, flags: Mapping[str, Any]) -> Iterator[str]:
    """Yields what a server that speculates would sample differently, without a word."""
    if sampling.min_p:
        yield "sampling.min_p (SGLang would ignore it; method=leap sets it)"
    if sampling.has_penalty:
        yield "a penalty under sampling (SGLang would only approximate it)"
    for name in THRESHOLDS:
        if flags.get(name) is not None and str(flags[name]) not in ("1", "1.0"):
            yield f"{name} other than 1 (it accepts drafts that the model would not have drawn)"
    is_stock_cpu = flags.get("device") == "cpu" and flags.get("sampling_backend") != CPU_BACKEND
    if is_stock_cpu and sampling.temperature:
        yield "a temperature on SGLang's own CPU platform (it would decode greedily)"


def sink_obstacles(flags: Mapping[str, Any]) -> Iterator[str]:
    """Yields why a server that speculates would be wrong for a model with attention sinks.

    A GPU checks a tree of drafts in two passes, and gives the sinks to both. A chain takes one.
    """
    is_ngram = str(flags.get("speculative_algorithm") or NGRAM).upper() == NGRAM
    is_a_tree = is_ngram or _count(flags, "speculative_eagle_topk") > 1
    if is_a_tree and flags.get("device") != "cpu":
        yield "attention sinks, as in gpt-oss (SGLang would count them twice on a GPU)"


def _count(flags: Mapping[str, Any], name: str) -> int:
    given = flags.get(name) or 0
    if not str(given).isdecimal():
        raise CptError(f"server.args.{name} must be a whole number, not {given!r}")
    return int(given)
