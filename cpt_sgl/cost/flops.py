"""The FLOPs of a problem's requests."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

from cpt_sgl.cost.formulas import Work, exact_flops, paper_flops
from cpt_sgl.cost.usage import Counts
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.records import EXTRACTION, Flops, Priced

# What the paper's estimator takes a method to prefill: every chunk's whole context, each trace's
# prompt once, or only the text that is inserted into a branch.
Estimator = Literal["whole_chunks", "whole_traces", "cached_history"]


def price(requests: Sequence[Counts], model: Architecture, estimator: Estimator) -> Flops:
    decode, prefill, extraction, saved, lost, lost_in_extraction = (Work() for _ in range(6))
    for request in requests:
        prompt, hit, output = (
            request.prompt_tokens,
            request.cached_tokens,
            request.completion_tokens,
        )
        if request.purpose in EXTRACTION:
            prefilled, decoded, missed = extraction, extraction, lost_in_extraction
        else:
            prefilled, decoded, missed = prefill, decode, lost
        prefilled.add(hit, prompt, logits=min(1, output))
        # The last output token is never fed back.
        fed_back, positions = max(0, output - 1), request.decode_steps + request.drafts
        times = positions / fed_back if request.verify_steps and fed_back else 1
        decoded.add(prompt, prompt + fed_back, positions, times)
        missed.add(hit, request.expected_cached_tokens)
        saved.add(0, hit)
    estimated, estimated_extraction = _estimate(requests, estimator)

    def priced(formula: Callable[[Work], float]) -> Priced:
        parts = formula(decode), formula(prefill), formula(extraction)
        return Priced(
            computed=sum(parts),
            decode=parts[0],
            prefill=parts[1],
            extraction=parts[2],
            saved_by_cache=formula(saved),
            estimator=formula(estimated) + formula(estimated_extraction),
            estimator_extraction=formula(estimated_extraction),
            lost_to_eviction=formula(lost) + formula(lost_in_extraction),
            lost_in_extraction=formula(lost_in_extraction),
        )

    return Flops(
        exact=priced(partial(exact_flops, model)), paper=priced(partial(paper_flops, model))
    )


def weighted_sum(terms: Sequence[tuple[float, Flops]]) -> Flops:
    def summed(costs: list[Priced]) -> Priced:
        return Priced(
            **{
                name: sum(
                    w * (getattr(c, name) or 0) for (w, _), c in zip(terms, costs, strict=True)
                )
                for name in Priced.model_fields
            }
        )

    return Flops(
        exact=summed([f.exact for _, f in terms]), paper=summed([f.paper for _, f in terms])
    )


def _estimate(requests: Sequence[Counts], estimator: Estimator) -> tuple[Work, Work]:
    """Returns the paper's estimates of sampling and of extraction, which ignore cache hits."""
    sampling, extraction = Work(), Work()
    by_branch: dict[int | None, list[Counts]] = defaultdict(list)
    for request in requests:
        if request.completion_tokens and not request.aborted:
            by_branch[request.branch].append(request)
    for own in by_branch.values():
        if estimator == "whole_traces":
            # One request per trace, however many we used for it.
            length = max(r.prompt_tokens + r.completion_tokens for r in own)
            sampling.add(0, length, sum(r.completion_tokens for r in own))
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
            (extraction if request.purpose in EXTRACTION else sampling).add(start, reached, output)
    return sampling, extraction
