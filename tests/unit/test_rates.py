"""The doctor's rates, from a stand-in server whose true rates are known."""

from itertools import count

import pytest

from cpt_sgl.cost.timing import Timing
from cpt_sgl.doctor.rates import measure, rates_for
from cpt_sgl.doctor.stopwatch import Stopwatch
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.text.tokens import common_prefix
from tests.support.scripted import settings_for

# Qwen3-4B: a token's KV in bytes, its weights in the layers and in the head, and a pair's FLOPs.
KV, LAYERS, HEAD, PAIR = 147_456, 3_633_315_840, 388_956_160, 4 * 36 * 32 * 128


class KnownGpu:
    affordable_tokens, steps = Stopwatch.affordable_tokens, Stopwatch.steps

    def __init__(self, slowness=1, step_ms=3.0, weights=2e12):
        self.slowness, self.step_ms, self.weights = slowness, step_ms, weights
        self.cached, self.spent = [()], 0

    def prefill(self, *prompts):
        seconds = 0
        for prompt in prompts:
            start = max(common_prefix(prompt, each) for each in self.cached)
            pairs = sum(range(start + 1, len(prompt) + 1))
            seconds += 2 * LAYERS * (len(prompt) - start) / 600e12 + PAIR * pairs / 400e12
            self.cached.append(prompt)
        self.spent += self.slowness * seconds
        return self.slowness * seconds

    def step(self, prompts):
        reads = KV * sum(map(len, prompts)) / 2e12 + 2 * (LAYERS + HEAD) / self.weights
        return self.slowness * (reads + (self.step_ms + 0.05 * len(prompts)) / 1000)


def found(gpu):
    settings = settings_for("hardware=a100")
    times = measure(gpu, longest=53_000, branches=64, context=262_144, pool=430_000)
    given = Timing(settings.hardware, architecture_of(settings.model), settings.server)
    return times, rates_for(times, given)


@pytest.mark.slow
def test_the_true_rates_come_back_from_contexts_as_long_as_the_run_s():
    times, rates = found(KnownGpu())
    assert (times.length, times.contexts, list(times.short_steps)) == (53_000, 6, [1, 6, 64])
    keys = ("kv_read_tb_s", "weights_read_tb_s", "attention_tflop_s", "matmul_tflop_s")
    measured = [getattr(rates, key) for key in (*keys, "step_ms", "request_ms")]
    assert measured == pytest.approx([2, 2, 400, 600, 3, 0.05], rel=0.03)


def test_weights_that_are_read_faster_than_kv_leave_no_negative_cost():
    gpu = KnownGpu(step_ms=0, weights=4e12)
    rates = found(gpu)[1]
    assert rates.weights_read_tb_s == pytest.approx(4, rel=0.03)
    assert 0 <= rates.step_ms < 0.1


@pytest.mark.parametrize(("disturbed", "is_steady"), [(range(8), True), (range(4, 99), False)])
def test_disturbed_steps_are_timed_again_or_reported(disturbed, is_steady):
    gpu, calls = KnownGpu(), count()
    quiet = gpu.step
    gpu.step = lambda prompts: quiet(prompts) * (4 if next(calls) in disturbed else 1)
    times, rates = found(gpu)
    assert times.is_steady == is_steady
    assert (rates == found(KnownGpu())[1]) == is_steady


def test_a_slow_server_is_timed_on_shorter_contexts():
    gpu = KnownGpu(slowness=200)
    times, rates = found(gpu)
    assert times.length < 3000
    assert gpu.spent < 40
    assert rates.kv_read_tb_s == pytest.approx(0.01, rel=0.03)
