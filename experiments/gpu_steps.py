"""The model of time, against other people's measurements on GPUs. It needs no server."""

import sys
from dataclasses import dataclass
from statistics import fmean

from scipy.optimize import brentq

from cpt_sgl.config import load_settings
from cpt_sgl.cost.formulas import Work, kv_bytes_read
from cpt_sgl.cost.timing import Timing
from cpt_sgl.forecast.costs import row_for
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.forecast.workload import Workload
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.settings import Settings
from experiments.support.harness import Findings, arguments


@dataclass(frozen=True)
class Step:
    model: str
    batch: int
    context: int
    milliseconds: float
    tolerance: float


# vLLM on one H100, from the ML.ENERGY leaderboard (github.com/ml-energy/leaderboard). The contexts
# are derived from its histograms of output lengths. The first row sets `hardware.step_ms`, and the
# mixtures helped to set `hardware.expert_token_us` and the routers' skew.
STEPS = (
    Step("qwen3_8b", 8, 5200, 9.70, 0.1),
    Step("qwen3_8b", 16, 5100, 11.91, 0.1),
    Step("qwen3_8b", 32, 5500, 16.87, 0.1),
    Step("qwen3_8b", 63, 5650, 26.64, 0.1),
    Step("qwen3_8b", 82, 5300, 27.88, 0.1),
    Step("qwen3_30b_a3b", 8, 5850, 12.31, 0.25),
    Step("qwen3_30b_a3b", 16, 5850, 16.75, 0.25),
    Step("gpt_oss_20b", 8, 2100, 6.65, 0.25),
    Step("gpt_oss_20b", 32, 2100, 9.24, 0.25),
    Step("gpt_oss_20b", 64, 2100, 11.22, 0.25),
    Step("gpt_oss_20b", 128, 2100, 17.09, 0.25),
)
# The CPT paper's parallel sampling at K=64, on eight H800s. It sets `hardware.sync_ms`.
PAPER_SECONDS, PAPER_TOKENS, PAPER_TOLERANCE = 395, 26_714, 0.2


def step_milliseconds(step: Step) -> float:
    settings = load_settings([f"model={step.model}", "hardware=h100"])
    assert settings.hardware is not None
    timing, reads = (
        Timing(settings.hardware, architecture_of(settings.model), settings.server),
        Work(),
    )
    reads.add(step.context - 1, step.context, times=step.batch)
    size = kv_bytes_read(timing.model, reads, timing.server)
    return 1000 * (timing.step(step.batch) + timing.kv_reads(size))


def paper_seconds(*overrides: str) -> float:
    """With the reference workload's spread of lengths, moved to the paper's mean."""
    given = load_settings(["method=parallel", "hardware=h100", "server.tp_size=8", *overrides])

    def moved(mu: float) -> Settings:
        return given.replace(workload=given.workload.replace(length_mu=mu))

    settings = moved(brentq(lambda mu: fmean(Workload(moved(mu), 1).lengths) - PAPER_TOKENS, 9, 11))
    seconds = row_for(settings, architecture_of(settings.model), forecast(settings)).seconds
    assert seconds is not None
    return seconds.total


def main() -> int:
    findings, rows = Findings(arguments("gpu_steps", __doc__).parse_args().output), []
    cases = [
        (f"{s.model}, batch {s.batch}, ms", s.milliseconds, step_milliseconds(s), s.tolerance)
        for s in STEPS
    ]
    cases.append(("the paper's run, s", PAPER_SECONDS, paper_seconds(), PAPER_TOLERANCE))
    for name, measured, modelled, tolerance in cases:
        rows.append([name, measured, f"{modelled:.1f}", f"{modelled / measured - 1:+.0%}"])
        findings.at_most(name, abs(modelled / measured - 1), tolerance, "{:.0%}")
    unsynced = paper_seconds("hardware.sync_ms=0")
    rows.append(["without sync_ms", PAPER_SECONDS, f"{unsynced:.1f}", ""])
    findings.table(["", "measured by others", "modelled", "error"], rows)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
