"""CSV files with one row for each result, branch and note."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from cpt_sgl.problems.loading import part_of
from cpt_sgl.records import Cost
from cpt_sgl.report.runs import Run, Source
from cpt_sgl.report.table import Cell, write_csv
from cpt_sgl.standing import standing_of

TIDY_FILES = ("results.csv", "branches.csv", "notes.csv")
# The first columns of all three files, by which they can be joined.
KEY = ("setting", "run", "id", "repeat")
RESULTS = (
    *("gold", "answer", "correct", "pass_at_1", "tokens", "seconds", "flops", "kv_read_bytes"),
    *("got_a_note", "joined_latency", "part", "branches", "broadcasts", "concurrency"),
    *("seconds_standing", "flops_standing", "kv_read_bytes_standing"),
)
BRANCHES = (
    *("generation", "answer", "correct", "tokens", "finish_reason", "discarded"),
    *("forked_from", "inherited_tokens", "score"),
)
NOTES = ("branch", "step", "kind", "text", "merged_into", "similarity")

Row = Sequence[Cell]


def write_tidy_files(runs: Sequence[Run], folder: Path) -> None:
    results, branches, notes = (folder / name for name in TIDY_FILES)
    write_csv(results, (*KEY, *RESULTS, "name"), _results(runs))
    write_csv(branches, (*KEY, "branch", *BRANCHES, "name"), _branches(runs))
    write_csv(
        notes, (*KEY, "note", *NOTES, "admitted", "broadcast", "refused", "name"), _notes(runs)
    )


def _row(run: Run, source: Source, *cells: Cell) -> Row:
    return (run.setting, run.label, source.id, source.repeat, *cells, run.title)


def _results(runs: Sequence[Run]) -> Iterator[Row]:
    for run in runs:
        for score, source in zip(run.scores, run.sources, strict=True):
            grades = (score.gold, score.answer, score.correct, score.pass_at(1))
            costs = (score.tokens, score.seconds, score.computed_flops, score.kv_read_bytes)
            notes = (score.got_a_note, bool(score.probe and score.probe.has_joined_latency))
            part = part_of(score.id) if run.settings.dataset.is_joined else None
            sizes = (score.branches, score.broadcasts, score.concurrency)
            kinds: tuple[Cost, ...] = ("latency", "flops", "kv_read_bytes")
            standings = [standing_of(score.doubts[kind]) for kind in kinds]
            yield _row(run, source, *grades, *costs, *notes, part, *sizes, *standings)


def _branches(runs: Sequence[Run]) -> Iterator[Row]:
    for run in runs:
        for source in run.sources:
            for index, branch in enumerate(source.folder.result_at(source.offset).branches):
                yield _row(run, source, index, *(getattr(branch, name) for name in BRANCHES))


def _notes(runs: Sequence[Run]) -> Iterator[Row]:
    for run in runs:
        pairs = zip(run.scores, run.sources, strict=True)
        for source in (source for score, source in pairs if score.broadcasts is not None):
            if (trace := source.trace()) is None:
                continue
            sent = {n for step in trace.steps for each in step.broadcasts for n in each.notes}
            for index, note in enumerate(trace.notes):
                cells = (getattr(note, name) for name in NOTES)
                yield _row(
                    run, source, index, *cells, note.merged_into is None, index in sent, False
                )
            for note in trace.refused:
                cells = (getattr(note, name) for name in NOTES)
                yield _row(run, source, None, *cells, False, False, True)
