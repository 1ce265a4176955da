"""Tells the user which jobs of a sweep share their probes, and why the others do not."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from cpt_sgl.folder.probes import probe_settings, why_no_probe
from cpt_sgl.settings import Settings


def describe_sharing(jobs: Sequence[Settings]) -> Iterator[str]:
    if not any(job.share_probe for job in jobs):
        return
    groups = defaultdict(list)
    for job in jobs:
        if cause := why_no_probe(job):
            yield f"{_name(job)} shares no probe: {cause}."
        else:
            groups[repr((job.dataset, probe_settings(job)))].append(job)
    for first, *others in groups.values():
        if others:
            yield f"One probe serves {'; '.join(map(_name, [first, *others]))}."
            continue
        rivals = [group[0] for group in groups.values() if group[0] is not first]
        keys = min((_differences(first, rival) for rival in rivals), key=len, default=None)
        cause = f"it differs from the others in {', '.join(keys)}" if keys else "it is alone"
        yield f"{_name(first)} gets a probe of its own: {cause}."


def _differences(job: Settings, other: Settings) -> list[str]:
    ours, theirs = (probe_settings(each) | {"dataset": each.dataset} for each in (job, other))
    return [key for key in ours | theirs if ours.get(key) != theirs.get(key)]


def _name(job: Settings) -> str:
    return Path(job.output_dir).name
