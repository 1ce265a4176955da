"""Which run each run of one model and dataset is paired with."""

from collections.abc import Sequence

from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.report import paper
from cpt_sgl.report.runs import VARIANT, Run

YARDSTICK = ("per_branch", "transcript")


def references(runs: Sequence[Run], baselines: Sequence[Run] = ()) -> dict[Run, Run]:
    """Returns the reference of every run that is not itself of the reference's method.

    That method is the user's baseline, or else the one nearest to the paper's. Of its runs, each
    run gets the one with the most similar settings, such as the same K.
    """
    chosen = [run for run in runs if run in baselines]
    # A pooled run, or one on another dataset, is a baseline by its settings.
    chosen = chosen or [run for run in runs if any(run.keys == each.keys for each in baselines)]
    if chosen:
        return {run: _nearest(run, chosen) for run in runs if run not in chosen}
    first = min(runs, key=_distance_from_the_paper)
    kin = [run for run in runs if _kind(run) == _kind(first)]
    equal = [run for run in kin if _method_keys(run) == _method_keys(first)]
    found = {}
    for run in runs:
        if run not in kin:
            found[run] = _nearest(run, kin)
        elif run not in equal:
            found[run] = _nearest(run, equal)
    return found


def _distance_from_the_paper(run: Run) -> tuple[int, ...]:
    is_cpt = isinstance(run.settings.method, Cpt)
    layout, extractor = (run.keys.get(key) for key in VARIANT)
    changed = sum(run.keys.get(key, value) != value for key, value in paper.DEFAULTS.items())
    return (
        not is_cpt or run.has_independent_branches,
        (layout, extractor) != YARDSTICK,
        layout not in ("per_branch", "prefix"),
        not run.has_independent_branches,
        changed,
    )


def _kind(run: Run) -> tuple[object, ...]:
    return (run.settings.method.label, run.settings.early_stop, run.has_independent_branches)


def _method_keys(run: Run) -> dict[str, object]:
    return {key: value for key, value in run.keys.items() if key.startswith("method.")}


def _nearest(run: Run, candidates: Sequence[Run]) -> Run:
    def distance(other: Run) -> tuple[int, ...]:
        common = run.keys.keys() & other.keys.keys()
        return (
            abs(run.settings.branches - other.settings.branches),
            sum(run.keys[key] != other.keys[key] for key in common),
            *_distance_from_the_paper(other),
        )

    return min(candidates, key=distance)
