"""The rates of the model of time, measured on a running server."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean, linear_regression, median

from cpt_sgl.cost.formulas import Work, attention_flops, kv_bytes_read, product_flops
from cpt_sgl.cost.timing import TERA, Timing
from cpt_sgl.cost.weights import weight_bytes_read
from cpt_sgl.doctor.stopwatch import PREFILL_SECONDS, Stopwatch, text
from cpt_sgl.settings import HardwareSettings
from cpt_sgl.text.tokens import Tokens

# Each long context is prefilled in several pieces.
MOST_CONTEXTS, PIECES = 8, 4
SHORT, LEAST_LONG = 16, 2048
MOST_REQUESTS = 64
# All contexts begin alike, as a run's do. A backend that shares reads has more to do in each step.
HEAD = 256
# Where noise hides a part of a time, that part is taken to be this share of the whole.
LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Times:
    """The seconds that `measure` found."""

    # By the positions [start, end) that were prefilled.
    prefills: Mapping[tuple[int, int], float]
    # A decode step at contexts of `head` and SHORT tokens, by the size of its batch.
    short_steps: Mapping[int, float]
    # One of `contexts` requests, which have `length` tokens each.
    long_step: float
    contexts: int
    length: int
    head: int
    is_steady: bool


def measure(watch: Stopwatch, longest: int, branches: int, context: int, pool: int) -> Times:
    """Times prefills and decode steps of several sizes.

    `longest` is the run's longest request. A slow server gets shorter contexts than that.
    """
    room = int(0.8 * pool)
    affordable = int(watch.affordable_tokens(context, room) / 3)
    length = max(4 * SHORT, min(max(longest, LEAST_LONG), affordable, context - 64, room // 2))
    head = text(min(HEAD, length // 4), 99)
    watch.prefill(head)
    own = length - len(head)
    pieces = list(pairwise(len(head) + own * piece // PIECES for piece in range(PIECES + 1)))
    long, prefills = list[Tokens](), list[list[float]]()
    while len(long) < max(2, min(MOST_CONTEXTS, room // (length + 64))):
        long.append(head + text(own, 1 + len(long)))
        prefills.append([watch.prefill(long[-1][:end]) for _, end in pieces])
        if len(long) > 1 and sum(map(sum, prefills)) > PREFILL_SECONDS:
            break
    most = max(1, min(branches, MOST_REQUESTS, (pool - len(long) * length) // (4 * SHORT)))
    short = [head + text(SHORT, 100 + number) for number in range(max(most, len(long)))]
    watch.prefill(*short)
    sizes = sorted({1, len(long), most})
    (*short_steps, long_step), is_steady = watch.steps([*(short[:size] for size in sizes), long])
    return Times(
        dict(zip(pieces, map(median, zip(*prefills, strict=True)), strict=True)),
        dict(zip(sizes, short_steps, strict=True)),
        long_step,
        len(long),
        length,
        len(head),
        is_steady,
    )


def rates_for(times: Times, given: Timing) -> HardwareSettings:
    """Returns the rates under which the model gives these times.

    What a client cannot time by itself, such as an all-reduce, stays as it is in `given`.
    """
    timing = given
    for find in (_prefill_rates, _read_rates, _step_costs):
        timing = replace(timing, hardware=timing.hardware.replace(**find(times, timing)))
    return timing.hardware


def _prefill_rates(times: Times, timing: Timing) -> dict[str, float]:
    """Splits the time of prefills into attention and products with the weights.

    Later pieces of a context have the same products and more attention, which tells them apart.
    """
    works = [Work([piece]) for piece in times.prefills]
    attention = [attention_flops(timing.model, work) for work in works]
    seconds = [
        max(whole / 2, whole - timing.all_reduces(work.tokens))
        for work, whole in zip(works, times.prefills.values(), strict=True)
    ]
    share = _slope(attention, seconds) * fmean(attention) / fmean(seconds)
    share = min(1 - LEAST_SHARE, max(LEAST_SHARE, share))
    products = fmean(product_flops(timing.model, work.tokens, 0) for work in works)
    each = fmean(seconds) * timing.gpus * TERA
    return {
        "attention_tflop_s": max(1, fmean(attention)) / share / each,
        "matmul_tflop_s": products / (1 - share) / each,
    }


def _read_rates(times: Times, timing: Timing) -> dict[str, float]:
    """Finds the rates at which the KV and the weights are read.

    Weights cannot be timed apart from a step's fixed cost. They get the rate of the KV, unless the
    steps were quicker than that allows.
    """
    model, server = timing.model, timing.server

    def read_at(length: int) -> float:
        return times.contexts * kv_bytes_read(model, Work([(length, length + 1)]), server)

    extra = times.long_step - times.short_steps[times.contexts]
    size = max(1, read_at(times.length) - read_at(times.head + SHORT))
    rate = size / max(extra, LEAST_SHARE * times.long_step) / timing.gpus / TERA

    def least_for_weights(batch: int, seconds: float) -> float:
        reads = batch / times.contexts * read_at(times.head + SHORT) / rate / timing.gpus / TERA
        left = max(seconds / 2, seconds - reads)
        return weight_bytes_read(model, server, batch) / left / timing.gpus / TERA

    least = max(least_for_weights(*each) for each in times.short_steps.items())
    return {"kv_read_tb_s": rate, "weights_read_tb_s": max(rate, least)}


def _step_costs(times: Times, timing: Timing) -> dict[str, float]:
    """Finds the fixed cost of a step and of each request in it, from what the other terms leave."""
    free = {"step_ms": 0.0, "request_ms": 0.0, "sync_ms": 0.0}
    known = replace(timing, hardware=timing.hardware.replace(**free))
    length = times.head + SHORT
    reads = known.kv_reads(kv_bytes_read(known.model, Work([(length, length + 1)]), known.server))

    def step(batch: int) -> float:
        return known.step(batch) + batch * reads - known.saved_by_sharing(batch, times.head)

    batches = list(times.short_steps)
    rest = [1000 * max(0, times.short_steps[batch] - step(batch)) for batch in batches]
    each = min(max(0, _slope(batches, rest)), fmean(rest) / fmean(batches))
    return free | {"step_ms": max(0, fmean(rest) - each * fmean(batches)), "request_ms": each}


def _slope(xs: Sequence[float], ys: Sequence[float]) -> float:
    return linear_regression(xs, ys).slope if len(set(xs)) > 1 else 0
