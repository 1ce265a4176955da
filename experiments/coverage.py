"""How often the report's 95% intervals hold the truth, by simulation on per-problem rates."""

import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit
from scipy.stats import binom

from cpt_sgl.evaluation.intervals import difference_estimate, share_estimate
from cpt_sgl.records import Estimate
from experiments.support.harness import Findings, arguments

Rates = NDArray[np.float64]

# Problems, branches and repeats.
DESIGNS = {"quick": (30, 8, 2), "layouts": (30, 64, 8)}
LEAST = 0.92


@dataclass(frozen=True)
class Coverage:
    name: str
    truth: float
    covered: float
    half_width: float
    # The share of intervals that exclude zero.
    detected: float


def real_rates(file: Path) -> Rates:
    """Of each problem, the share of its branches whose answer is the gold one."""
    rows = [json.loads(line) for line in file.read_text().splitlines()]
    return np.array([np.mean([is_gold(a, r["gold"]) for a in r["answers"]]) for r in rows])


def is_gold(answer: object, gold: object) -> bool:
    return str(answer).replace(" ", "") == str(gold).replace(" ", "")


def simulate(rates: Rates, design: tuple[int, int, int], trials: int) -> Iterator[Coverage]:
    """Problems are drawn from `rates`. A vote is right if most of its branches are."""
    problems, branches, repeats = design
    random, smooth = np.random.default_rng(0), np.clip(rates, 0.004, 0.996)
    rare = np.where(np.arange(len(rates)) % 15 == 0, 1 - rates, rates)
    others = {"none": rates, "in a few problems": rare}
    others |= {f"odds × {times}": expit(logit(smooth) + np.log(times)) for times in (3, 5)}

    def truths(of: Rates) -> tuple[float, float]:
        return float(of.mean()), float(binom.sf(branches // 2, branches, of).mean())

    def observe(of: Rates) -> tuple[Rates, Rates]:
        right = random.binomial(branches, of, (repeats, problems))
        return right.mean(0) / branches, (right > branches // 2).mean(0)

    def measure(
        name: str, truth: float, interval: Callable[[NDArray[np.int64]], Estimate | None]
    ) -> Coverage:
        found = [interval(random.integers(len(rates), size=problems)) for _ in range(trials)]
        low, high = np.array([(each.low, each.high) for each in found if each]).T
        covered, detected = (low <= truth) & (truth <= high), (low > 0) | (high < 0)
        return Coverage(name, truth, covered.mean(), (high - low).mean() / 2, detected.mean())

    for at, metric in enumerate(("Pass@1", "MV@K")):

        def share(drawn: NDArray[np.int64], at: int = at) -> Estimate | None:
            return share_estimate(observe(rates[drawn])[at].tolist())

        yield measure(metric, truths(rates)[at], share)
        for effect, other in others.items():

            def gap(
                drawn: NDArray[np.int64], at: int = at, other: Rates = other
            ) -> Estimate | None:
                gaps = observe(other[drawn])[at] - observe(rates[drawn])[at]
                return difference_estimate(gaps.tolist(), all_or_nothing=bool(at))

            yield measure(
                f"Δ {metric}, effect {effect}", truths(other)[at] - truths(rates)[at], gap
            )


def main() -> int:
    parser = arguments("coverage", __doc__)
    parser.add_argument("branches", type=Path, help="JSON Lines with `answers` and `gold`")
    options = parser.parse_args()
    findings, rates = Findings(options.output), real_rates(options.branches)
    for name, design in DESIGNS.items():
        found = list(simulate(rates, design, 4000))
        rows = [
            [
                c.name,
                f"{100 * c.truth:.1f}",
                f"{c.covered:.1%}",
                f"{100 * c.half_width:.1f}",
                f"{c.detected:.0%}",
            ]
            for c in found
        ]
        findings.table([name, "truth, points", "coverage", "half-width", "excludes zero"], rows)
        findings.at_least(f"{name}: worst coverage", min(c.covered for c in found), LEAST, "{:.1%}")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
