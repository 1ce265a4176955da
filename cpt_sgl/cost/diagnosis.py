"""Warnings about what a problem's ledger shows, each with what to change."""

from collections.abc import Sequence

from cpt_sgl.cost.usage import usage_of
from cpt_sgl.records import Request

# Pages and races lose a few tokens; a tenth is well beyond that.
TOLERATED_MISSES = 0.1
MORE_ROOM = (
    "Raise server.host_cache, server.kv_tokens or the server's memory, lower concurrency or "
    "branches, or take a layout that `cpt estimate` shows to need less."
)


def diagnose(requests: Sequence[Request]) -> list[str]:
    usage = usage_of(requests)
    expected = sum(r.expected_cached_tokens for r in requests)
    missed = sum(max(0, r.expected_cached_tokens - r.cached_tokens) for r in requests)
    warnings = []
    if expected and not usage.cached_tokens:
        warnings.append(
            "No request hit the cache. Launch the server without --disable-radix-cache, and "
            "without deterministic inference on flashinfer."
        )
    elif missed > TOLERATED_MISSES * expected:
        warnings.append(
            f"Cache hits fell {missed / expected:.0%} below what this layout should get, so "
            f"entries were evicted or requests changed replica. {MORE_ROOM} Behind a router, use "
            "--policy manual."
        )
    if usage.retractions:
        warnings.append(
            f"The server retracted requests {usage.retractions} times for lack of KV space. Keep "
            "other clients off the server; behind a router, set server.kv_tokens to a worker's "
            "KV pool."
        )
    if usage.graft_fallbacks:
        warnings.append(
            f"{usage.graft_fallbacks} grafts fell back to ordinary prefill, as under `append`. "
            + MORE_ROOM
        )
    if usage.retries:
        warnings.append(
            f"{usage.retries} attempts failed and were repeated. The trace has the causes."
        )
    return warnings
