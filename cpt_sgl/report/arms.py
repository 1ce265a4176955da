"""Which runs went on from one probe, and so can be read side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cpt_sgl.folder.probes import probe_settings
from cpt_sgl.report.runs import Run, Source, grouped


@dataclass(frozen=True)
class Arms:
    control: Run
    other: Run

    def results(self, problems: Sequence[str] | None) -> list[tuple[Source, Source]]:
        """Returns the problems and repeats for which both runs have a result from a probe."""
        ours, theirs = _from_a_probe(self.control), _from_a_probe(self.other)
        keys = sorted(ours.keys() & theirs.keys())
        return [(ours[key], theirs[key]) for key in keys if not problems or key[1] in problems]


def arms_of(runs: Sequence[Run], baselines: Sequence[Run] = ()) -> Iterator[Arms]:
    """Pairs each arm with the one that shared nothing and with the baseline, or else the first."""
    probed = [run for run in runs if run.metrics.probes]
    for arms in grouped(probed, lambda run: repr((run.setting, probe_settings(run.settings)))):
        silent = [run for run in arms if run.has_independent_branches][:1]
        controls = silent + [run for run in arms if run in baselines and run not in silent]
        others = [run for run in arms if not run.has_independent_branches]
        for control in controls or arms[:1]:
            others = [run for run in others if run is not control]
            yield from (Arms(control, run) for run in others)


def _from_a_probe(run: Run) -> dict[tuple[int, str, str], Source]:
    """The keys sort by repeat first, so that a truncated page has many problems."""
    pairs = zip(run.scores, run.sources, strict=True)
    return {(s.repeat, s.id, s.problem): source for s, source in pairs if s.probe}
