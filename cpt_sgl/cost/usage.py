"""Totals of the server's counts."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from cpt_sgl.cost.formulas import Work, kv_bytes_read
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.records import Purpose, Request, Usage
from cpt_sgl.settings import ServerSettings


class Counts(Protocol):
    """The counts that costs are worked out from.

    A ledger's `Request` has them, and a forecast's too.
    """

    purpose: Purpose
    step: int
    branch: int | None
    prompt_tokens: int
    cached_tokens: int
    expected_cached_tokens: int
    completion_tokens: int
    verify_steps: int
    drafts: int
    aborted: bool

    @property
    def decode_steps(self) -> int: ...


def usage_of(requests: Sequence[Request]) -> Usage:
    return Usage(
        prompt_tokens=sum(r.prompt_tokens for r in requests),
        cached_tokens=sum(r.cached_tokens for r in requests),
        completion_tokens=sum(r.completion_tokens for r in requests),
        requests=len(requests),
        retractions=sum(r.retractions for r in requests),
        retries=sum(len(r.retries) for r in requests),
        host_tokens=sum(r.host_tokens for r in requests),
        waits=sum(r.waited > 0 for r in requests),
        graft_fallbacks=sum(r.graft_fallbacks for r in requests),
        drafts=sum(r.drafts for r in requests),
    )


def total_usage(usages: Sequence[Usage]) -> Usage:
    return Usage(**{name: sum(getattr(u, name) for u in usages) for name in Usage.model_fields})


def tokens_per_step(requests: Sequence[Request]) -> float | None:
    """Returns the mean tokens that a decode step gave a request, or None without drafts.

    A request's first token comes from its prefill, and does not count.
    """
    drafted = [request for request in requests if request.verify_steps]
    tokens = sum(request.completion_tokens - 1 for request in drafted)
    return tokens / sum(request.verify_steps for request in drafted) if drafted else None


def kv_read_bytes(requests: Iterable[Counts], model: Architecture, server: ServerSettings) -> int:
    """Returns the bytes of KV that the requests' decode steps read.

    Each request reads its whole context in each step, whatever it shares with others.
    """
    return round(kv_bytes_read(model, decode_positions(requests), server))


def decode_positions(requests: Iterable[Counts]) -> Work:
    """Returns the positions of the requests' decode steps.

    With drafts, they are spread over the output.
    """
    steps = Work()
    for request in requests:
        # The first output token comes from the prefill.
        if (later := request.completion_tokens - 1) > 0:
            start = request.prompt_tokens
            steps.add(start, start + later, times=request.decode_steps / later)
    return steps
