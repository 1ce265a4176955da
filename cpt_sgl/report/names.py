"""Names that tell the runs of a report apart."""

from collections.abc import Sequence
from dataclasses import replace

from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.report.runs import NO_DRAFTS, VARIANT, Run, grouped

# These name a run in other ways.
IN_LABEL = ("branches", "method.name", "model.path", "early_stop")


def named(runs: Sequence[Run]) -> list[Run]:
    kin = grouped(runs, lambda run: (run.setting, run.settings.method.name, run.has_authors_rules))
    in_series = [replace(run, series=_series(run, group)) for group in kin for run in group]
    distinct = [
        replace(run, series=f"{run.series} ({run.folder.path})") if len(twins) > 1 else run
        for twins in grouped(in_series, lambda run: (run.setting, run.label))
        for run in twins
    ]
    titled = [
        _titled(run, namesakes)
        for namesakes in grouped(distinct, lambda run: (run.setting, _first_choice(run)))
        for run in namesakes
    ]
    return sorted(titled, key=lambda run: (run.setting, run.series, run.settings.branches))


def _first_choice(run: Run) -> str:
    return run.own_label or run.given_name or run.series


def _titled(run: Run, namesakes: Sequence[Run]) -> Run:
    """Names a run as its user did. K is added where it differs, and settings where K does not."""
    name, sizes = _first_choice(run), [each.settings.branches for each in namesakes]
    if len(set(sizes)) < len(sizes):
        name = f"{name} ({run.series})"
    has_k = len(set(sizes)) > 1 or name == run.series
    return replace(run, name=name, title=f"{name}, K={run.settings.branches}" if has_k else name)


def _series(run: Run, kin: Sequence[Run]) -> str:
    # An extension's keys may have the names of CPT's, and are not in its label.
    labelled = (*IN_LABEL, *(VARIANT if isinstance(run.settings.method, Cpt) else ()))
    parts = [run.settings.method.label]
    if run.settings.early_stop != "never":
        parts.append(f"early_stop={run.settings.early_stop}")
    parts += [
        f"{key.removeprefix('method.')}={value}"
        for key, value in run.keys.items()
        if key not in labelled and any(other.keys.get(key) != value for other in kin)
    ]
    return ", ".join(parts + sorted(run.drafts - {NO_DRAFTS}))
