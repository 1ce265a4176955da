"""What `experiment=compare` costs, and how often it finds a difference of 4 points.

Studies are simulated on real branches, and judged by the report's own intervals. Two arms share
the branches that end before the first broadcast. The others are drawn anew for each arm, and a true
effect multiplies their odds of being right.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, logit

from cpt_sgl.config import compose
from cpt_sgl.evaluation.intervals import difference_estimate, repeated_estimate
from cpt_sgl.evaluation.power import CORRELATION, POWER, Variances, detectable
from cpt_sgl.evaluation.verdicts import verdict_on
from cpt_sgl.forecast.sweep_costs import Size, sweep_costs, sweep_jobs
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.records import Estimate
from experiments.coverage import is_gold
from experiments.support.harness import Findings, arguments

Rates = NDArray[np.float64]

DIFFERENCE, HOURS = 0.04, 40
# 95%, less three standard errors of the simulation.
TRIALS, LEAST_COVERAGE = 4000, 0.94
# A rate of 0 or 1 among 128 branches stands for one that is merely close to it.
NEAREST = 0.004


@dataclass(frozen=True)
class Population:
    """For each real problem, the share of branches that get notes, and the rates of both kinds."""

    late_share: Rates
    early_rate: Rates
    late_rate: Rates

    @staticmethod
    def of(file: Path, probe_tokens: int) -> "Population":
        rows = [json.loads(line) for line in file.read_text().splitlines()]
        right = np.array([[is_gold(a, row["gold"]) for a in row["answers"]] for row in rows])
        late = np.array([row["lengths"] for row in rows]) > probe_tokens

        def rate(among: NDArray[np.bool_]) -> Rates:
            # A problem without such branches never draws one.
            found = (right & among).sum(1) / np.maximum(1, among.sum(1))
            return np.asarray(np.clip(found, NEAREST, 1 - NEAREST))

        return Population(late.mean(1), rate(~late), rate(late))

    def shifted(self, difference: float) -> Rates:
        """Returns the late branches' rates under the effect that changes Pass@1 by `difference`."""

        def rates(shift: float) -> Rates:
            return np.asarray(expit(logit(self.late_rate) + shift))

        return rates(brentq(lambda shift: self.gains(rates(shift)).mean() - difference, -9, 9))

    def gains(self, late_rate: Rates) -> Rates:
        return self.late_share * (late_rate - self.late_rate)


@dataclass(frozen=True)
class Outcome:
    # The share of studies whose verdict has the true direction, or any direction if there is none.
    found: float
    # For problems like these, and for these very problems.
    coverage: tuple[float, float]
    half_width: tuple[float, float]


def simulate(
    real: Population, size: Size, difference: float, correlation: float, trials: int
) -> Outcome:
    random, treated = np.random.default_rng(0), real.shifted(difference)
    wanted = {"better", "worse"} - {"worse" if difference > 0 else "better" if difference else ""}

    def right_ones(late: NDArray[np.int64], rates: Rates) -> NDArray[np.int64]:
        rates = np.broadcast_to(rates, late.shape)
        if correlation:
            weight = 1 / correlation - 1
            rates = random.beta(weight * rates, weight * (1 - rates))
        return random.binomial(late, rates)

    found, covered, widths = [], [], []
    for _ in range(trials):
        drawn = random.integers(len(treated), size=(size.problems, 1))
        late = random.binomial(size.branches, real.late_share[drawn], (size.problems, size.repeats))
        ahead = right_ones(late, treated[drawn]) - right_ones(late, real.late_rate[drawn])
        gaps = ahead / size.branches
        similar = difference_estimate(gaps.mean(1).tolist(), all_or_nothing=False)
        bounds = _bounds(similar), _bounds(repeated_estimate(gaps.tolist()))
        truths = difference, real.gains(treated)[drawn].mean()
        found.append(verdict_on(similar, None) in wanted)
        covered.append([low <= t <= high for (low, high), t in zip(bounds, truths, strict=True)])
        widths.append([(high - low) / 2 for low, high in bounds])
    return Outcome(float(np.mean(found)), tuple(np.mean(covered, 0)), tuple(np.mean(widths, 0)))


def _bounds(estimate: Estimate | None) -> tuple[float, float]:
    if estimate is None or estimate.low is None or estimate.high is None:
        return np.nan, np.nan
    return estimate.low, estimate.high


def main() -> int:
    parser = arguments("study", __doc__)
    parser.add_argument("branches", type=Path, help="JSON Lines with `lengths`, `answers`, `gold`")
    parser.add_argument("overrides", nargs="*", help="another design, such as repeats=3")
    options = parser.parse_args()
    findings = Findings(options.output)
    config = compose(["experiment=compare", "hardware=h100", *options.overrides], sweep=True)
    jobs = sweep_jobs(config, None)
    costs, method = sweep_costs(jobs), jobs[0].settings.method
    if not isinstance(method, Cpt) or method.schedule.start_step is None:
        sys.exit("the study needs CPT with a method.schedule.start_step")
    size = costs[0].sizes[0]
    real = Population.of(options.branches, method.schedule.start_step * method.step_tokens)
    outcomes = {
        (correlation, difference): simulate(real, size, difference, correlation, TRIALS)
        for correlation in (0, CORRELATION)
        for difference in (DIFFERENCE, -DIFFERENCE, 0)
    }
    kinds = ("problems like these", "these very problems")
    findings.table(
        ["correlation", "true difference", "found", *(f"{k}: half-width, coverage" for k in kinds)],
        [
            [correlation, f"{100 * difference:+.0f}", f"{each.found:.1%}"]
            + [
                f"±{100 * w:.1f}, {c:.1%}"
                for w, c in zip(each.half_width, each.coverage, strict=True)
            ]
            for (correlation, difference), each in outcomes.items()
        ],
    )
    foreseen = detectable(Variances(), *size) or np.nan
    rates = real.late_share * real.late_rate + (1 - real.late_share) * real.early_rate
    findings.table(
        [str(size), ""],
        [
            ["branches that get a note", f"{real.late_share.mean():.0%}"],
            ["mean of p(1 − p)", f"{(rates * (1 - rates)).mean():.3f}"],
            [
                "unevenness of the effect",
                f"{real.gains(real.shifted(DIFFERENCE)).var() / DIFFERENCE**2:.1f}",
            ],
            ["points that `cpt estimate` says it detects", f"{100 * foreseen:.1f}"],
        ],
    )
    power = min(each.found for (_, difference), each in outcomes.items() if difference)
    coverage = min(min(each.coverage) for each in outcomes.values())
    findings.at_least("studies that find 4 points", power, POWER, "{:.1%}")
    findings.at_least("worst coverage", coverage, LEAST_COVERAGE, "{:.1%}")
    findings.at_most("modelled H100-hours", sum(job.gpu_hours for job in costs), HOURS, "{:.1f}")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
