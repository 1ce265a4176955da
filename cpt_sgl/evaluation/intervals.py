"""95% intervals for means over problems. docs/benchmarks.md gives their simulated coverage."""

import math
from collections.abc import Sequence
from functools import cache
from statistics import NormalDist, fmean, stdev

from cpt_sgl.records import Estimate

# A few dozen problems may hold none of the rare kind that would widen an interval. So part of a
# problem is imagined at each end of the range: less for a change of Pass@1, as it seldom is.
IMAGINED, IMAGINED_GAP = 0.5, 0.25


def mean_estimate(values: Sequence[float], floor: float = -math.inf) -> Estimate | None:
    """Returns the mean with Student's t interval."""
    if len(values) < 2:
        return Estimate(mean=values[0]) if values else None
    mean, half = fmean(values), t_value(len(values) - 1) * stdev(values) / math.sqrt(len(values))
    return Estimate(mean=mean, low=max(floor, mean - half), high=mean + half)


def share_estimate(values: Sequence[float]) -> Estimate | None:
    """Returns the mean with Wilson's interval, at the sample size that fits the variance."""
    if len(values) < 2:
        return Estimate(mean=values[0]) if values else None
    padded, variance = _padded(values, 0, IMAGINED)
    trials = (len(values) + 2 * IMAGINED) * padded * (1 - padded) / variance - 2 * IMAGINED
    mean, spread = fmean(values), NormalDist().inv_cdf(0.975) ** 2 / trials
    centre = (mean + spread / 2) / (1 + spread)
    half = math.sqrt(spread * mean * (1 - mean) + spread**2 / 4) / (1 + spread)
    return Estimate(
        mean=mean, low=max(0, min(mean, centre - half)), high=min(1, max(mean, centre + half))
    )


def difference_estimate(gaps: Sequence[float], *, all_or_nothing: bool) -> Estimate | None:
    """Returns the mean gap between paired shares. A vote is `all_or_nothing`, and Pass@1 is not."""
    if len(gaps) < 2:
        return Estimate(mean=gaps[0]) if gaps else None
    mean = fmean(gaps)
    variance = _padded(gaps, -1, IMAGINED if all_or_nothing else IMAGINED_GAP)[1]
    half = t_value(len(gaps) - 1) * math.sqrt(variance / (len(gaps) - 1))
    return Estimate(mean=mean, low=max(-1, mean - half), high=min(1, mean + half))


def repeated_estimate(gaps: Sequence[Sequence[float]]) -> Estimate | None:
    """Returns the mean gap on these very problems, given each problem's gap in each repeat.

    Only the spread between repeats counts, so every problem needs two.
    """
    if not gaps or min(map(len, gaps)) < 2:
        return None
    means = [fmean(repeats) for repeats in gaps]
    variances = (
        sum((gap - mean) ** 2 for gap in repeats) / (len(repeats) - 1) / len(repeats)
        for repeats, mean in zip(gaps, means, strict=True)
    )
    # As above, part of a gap of 1 is imagined in each direction, here in a single repeat.
    imagined = 2 * IMAGINED_GAP / fmean(map(len, gaps)) ** 2
    freedom = sum(map(len, gaps)) - len(gaps)
    mean, half = fmean(means), t_value(freedom) * math.sqrt(sum(variances) + imagined) / len(gaps)
    return Estimate(mean=mean, low=max(-1, mean - half), high=min(1, mean + half))


def _padded(values: Sequence[float], low: float, imagined: float) -> tuple[float, float]:
    """Returns the mean and variance after adding the imagined problems, at `low` and at 1."""
    points, weights = [*values, low, 1], [1.0] * len(values) + [imagined] * 2
    mean = fmean(points, weights)
    return mean, fmean([(point - mean) ** 2 for point in points], weights)


@cache
def t_value(freedom: int) -> float:
    from scipy.special import stdtrit  # Slow to import, and most commands need none.

    return float(stdtrit(freedom, 0.975))
