"""The FLOPs of a problem's requests."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Literal

from cpt_sgl.cost.formulas import Dimensions, Work
from cpt_sgl.records import EXTRACTION, Flops, Priced, Request

# What the paper's estimator takes a method to prefill: every chunk's whole context, each trace's
# prompt once, or only the text that is inserted into a branch.
Estimator = Literal["whole_chunks", "whole_traces", "cached_history"]


def price(requests: Sequence[Request], dimensions: Dimensions, estimator: Estimator) -> Flops:
    decode = prefill = extraction = saved = lost = lost_in_extraction = Work()
    for request in requests:
        prompt, output = request.prompt_tokens, request.completion_tokens
        read = Work.between(request.cached_tokens, prompt, logits=min(1, output))
        # The last output token is never fed back.
        fed_back = max(0, output - 1)
        written = Work.between(prompt, prompt + fed_back, logits=fed_back)
        saved += Work.between(0, request.cached_tokens)
        hit = request.cached_tokens
        missed = Work.between(hit, max(hit, request.expected_cached_tokens))
        lost += missed
        if request.purpose in EXTRACTION:
            extraction, lost_in_extraction = (
                extraction + read + written,
                lost_in_extraction + missed,
            )
        else:
            prefill, decode = prefill + read, decode + written
    estimated, estimated_extraction = _estimate(requests, estimator)

    def priced(formula: Callable[[Work], float]) -> Priced:
        return Priced(
            computed=formula(decode + prefill + extraction),
            decode=formula(decode),
            prefill=formula(prefill),
            extraction=formula(extraction),
            saved_by_cache=formula(saved),
            estimator=formula(estimated + estimated_extraction),
            estimator_extraction=formula(estimated_extraction),
            lost_to_eviction=formula(lost),
            lost_in_extraction=formula(lost_in_extraction),
        )

    return Flops(exact=priced(dimensions.exact), paper=priced(dimensions.paper))


def _estimate(requests: Sequence[Request], estimator: Estimator) -> tuple[Work, Work]:
    """The paper's estimate of sampling and of extraction, which ignores real cache hits."""
    sampling = extraction = Work()
    by_branch: dict[int | None, list[Request]] = defaultdict(list)
    for request in requests:
        if request.completion_tokens:
            by_branch[request.branch].append(request)
    for own in by_branch.values():
        if estimator == "whole_traces":
            # One request per trace, however many we used for it.
            length = max(r.prompt_tokens + r.completion_tokens for r in own)
            sampling += Work.between(0, length, sum(r.completion_tokens for r in own))
            continue
        reached, last_chunk = 0, None
        for request in own:
            prompt, output = request.prompt_tokens, request.completion_tokens
            if estimator == "cached_history":
                # Everything before the newly inserted text is taken as cached.
                start = min(reached, request.expected_cached_tokens + 1, prompt)
            elif request.purpose == "sampling" and request.step != last_chunk:
                # A chunk that we sent in slices is still prefilled once.
                start, last_chunk = 0, request.step
            else:
                start = prompt
            reached = prompt + output
            if request.purpose in EXTRACTION:
                extraction += Work.between(start, reached, output)
            else:
                sampling += Work.between(start, reached, output)
    return sampling, extraction
