"""The server's rates as a hardware config, and the run's duration at those rates."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import psutil

from cpt_sgl.client.session import Session
from cpt_sgl.cost.formulas import as_served, value_bytes
from cpt_sgl.cost.timing import Timing
from cpt_sgl.doctor.check import Check, judged
from cpt_sgl.doctor.rates import Times, measure, rates_for
from cpt_sgl.doctor.stopwatch import Stopwatch
from cpt_sgl.forecast.duration import Deployment, duration
from cpt_sgl.forecast.forecast import Forecast, forecast
from cpt_sgl.runs.setup import Setup
from cpt_sgl.search.state import branch_decoding
from cpt_sgl.server.devices import device_name
from cpt_sgl.server.machine import Machine, visible_gpus
from cpt_sgl.settings import HardwareSettings, ServerSettings, Settings
from cpt_sgl.text import units

LONG_SECONDS = 7 * 86400
# The KV pool that is assumed behind a router, which hides the real size.
LIKELY_POOL = 50_000
UNSTEADY = (
    "The same steps took very different times, so these rates and the duration may be far off. "
    "Try again when nothing else uses the machine or the server."
)
# No draft guesses noise. Otherwise requests would end at different times, and shrink their batch.
NOISE_TEMPERATURE, NOISE_TOKENS = 100.0, 256
NOT_MEASURED = {
    *("caveat", "shared_read_share", "host_load_gb_s", "expert_layer_us", "expert_token_us"),
    *("has_nvlink", "all_reduce_us", "all_reduce_gb_s", "shared_pass_us"),
    *("draft_step_ms", "draft_request_ms"),
}


@contextmanager
def stopwatch(setup: Setup) -> Iterator[Stopwatch]:
    searcher = setup.searcher
    with Session(searcher.engine) as session:
        sampling = branch_decoding(searcher.settings.sampling, searcher.chat)
        if setup.facts.speculation is not None:
            sampling = replace(sampling, temperature=NOISE_TEMPERATURE, top_k=NOISE_TOKENS)
        yield Stopwatch(session, sampling)


def deployment_on(setup: Setup, concurrency: int) -> Deployment:
    facts = setup.facts
    return Deployment(facts.kv_tokens, facts.host_tokens, len(facts.routes), concurrency)


@dataclass(frozen=True)
class Speed:
    """Checks the server's speed. It is timed once, when first needed."""

    setup: Setup
    # The forecast of the run. Steps are timed at its sizes.
    plan: Forecast

    def check_rates(self) -> Check:
        times, hardware = self._times, self.timing.hardware
        most = max(times.short_steps)
        value = (
            f"{times.length / sum(times.prefills.values()):,.0f} prefilled tokens/s; a step takes "
            f"{1000 * times.short_steps[most]:.1f} ms for {most} short contexts, and "
            f"{1000 * times.long_step:.1f} ms for {times.contexts} of {times.length:,} tokens"
        )
        config = {
            key: float(f"{rate:.3g}") if isinstance(rate, float) else rate
            for key, rate in hardware.model_dump(exclude=NOT_MEASURED).items()
        }
        if times.is_steady:
            return Check("ok", value, details={"hardware": config})
        return Check("warning", value, UNSTEADY, {"hardware": config})

    def check_duration(
        self, jobs: Sequence[tuple[Settings, int]], tokens_per_step: float | None
    ) -> Check:
        """Models how long the jobs will take.

        Each job comes with its number of problems. `tokens_per_step` is the measured one.
        """
        seconds = 0.0
        for job, problems in jobs:
            runs = problems * job.repeats
            deployment = deployment_on(self.setup, min(job.concurrency, runs))
            workload = job.workload.replace(
                tokens_per_step=job.workload.tokens_per_step or tokens_per_step
            )
            served = job.replace(server=self._with_its_drafts(job.server), workload=workload)
            seconds += runs * duration(forecast(served), deployment, self.timing).total
        value = f"about {units.duration(seconds)}, modelled at those rates for the assumed lengths"
        advice = "Lower branches, repeats or dataset.limit, or start with experiment=quick instead."
        return judged(seconds < LONG_SECONDS, value, advice, "warning")

    @cached_property
    def timing(self) -> Timing:
        searcher, flags = self.setup.searcher, self.setup.facts.flags
        server = as_served(
            self._with_its_drafts(searcher.settings.server), searcher.architecture, flags
        )
        is_cpu = flags.get("device") == "cpu"
        gpus = visible_gpus() if self.setup.environment.server_is_local and not is_cpu else []
        unknown = dict.fromkeys(("kv_read_tb_s", "weights_read_tb_s"), 1.0)
        unknown |= dict.fromkeys(("attention_tflop_s", "matmul_tflop_s"), 1.0)
        given = HardwareSettings.model_validate(
            {
                "name": device_name(self.setup.environment),
                "device": "cpu" if is_cpu else "cuda",
                "memory_gb": gpus[0].memory_gb if gpus else None,
                "capability": Machine.of_gpu(gpus[0]).capability if gpus else None,
                "main_memory_gb": float(round(psutil.virtual_memory().total / 2**30)),
                **unknown,
            }
        )
        rates = rates_for(self._times, Timing(given, searcher.architecture, server))
        if value_bytes(server) <= 1:
            rates = rates.replace(kv_read_fp8_tb_s=rates.kv_read_tb_s)
        return Timing(rates, searcher.architecture, server)

    def _with_its_drafts(self, server: ServerSettings) -> ServerSettings:
        """Sets `server.drafts` to the running server's value."""
        found = self.setup.facts.speculation
        return server.replace(drafts=found.tokens if found and found.may_have_a_trie else 0)

    @cached_property
    def _times(self) -> Times:
        searcher, pool = self.setup.searcher, self.setup.facts.kv_tokens or LIKELY_POOL
        branches = self.plan.workload.settings.branches
        with stopwatch(self.setup) as watch:
            return measure(
                watch, self.plan.longest_request, branches, searcher.context_length, pool
            )
