"""95% intervals for means over problems. docs/data.md gives their simulated coverage."""

import math
from collections.abc import Sequence
from statistics import NormalDist, fmean, stdev

from cpt_sgl.records import Estimate

# A few dozen problems may hold none of the rare kind that would widen an interval. So half a
# problem is imagined at each end of the range.
IMAGINED = 0.5


def mean_estimate(values: Sequence[float], floor: float = -math.inf) -> Estimate | None:
    """Student's t interval."""
    if len(values) < 2:
        return Estimate(mean=values[0]) if values else None
    mean, half = fmean(values), _t(values) * stdev(values) / math.sqrt(len(values))
    return Estimate(mean=mean, low=max(floor, mean - half), high=mean + half)


def share_estimate(values: Sequence[float]) -> Estimate | None:
    """Wilson's interval, for as many yes-or-no trials as would give the observed variance."""
    if len(values) < 2:
        return Estimate(mean=values[0]) if values else None
    padded, variance = _padded(values, 0, 1)
    trials = (len(values) + 2 * IMAGINED) * padded * (1 - padded) / variance - 2 * IMAGINED
    mean, spread = fmean(values), NormalDist().inv_cdf(0.975) ** 2 / trials
    centre = (mean + spread / 2) / (1 + spread)
    half = math.sqrt(spread * mean * (1 - mean) + spread**2 / 4) / (1 + spread)
    return Estimate(
        mean=mean, low=max(0, min(mean, centre - half)), high=min(1, max(mean, centre + half))
    )


def difference_estimate(gaps: Sequence[float], *, all_or_nothing: bool) -> Estimate | None:
    """Of paired shares. A problem's vote flips whole, while its Pass@1 moves as the others' do."""
    if len(gaps) < 2:
        return Estimate(mean=gaps[0]) if gaps else None
    reach = 1 if all_or_nothing else max(map(abs, gaps)) or 1
    mean, variance = fmean(gaps), _padded(gaps, -reach, reach)[1]
    half = _t(gaps) * math.sqrt(variance / (len(gaps) - 1))
    return Estimate(mean=mean, low=max(-1, mean - half), high=min(1, mean + half))


def _padded(values: Sequence[float], low: float, high: float) -> tuple[float, float]:
    """Mean and variance with the imagined problems."""
    points, weights = [*values, low, high], [1.0] * len(values) + [IMAGINED] * 2
    mean = fmean(points, weights)
    return mean, fmean([(point - mean) ** 2 for point in points], weights)


def _t(values: Sequence[float]) -> float:
    from scipy.special import stdtrit  # Slow to import, and most commands need none.

    return float(stdtrit(len(values) - 1, 0.975))
