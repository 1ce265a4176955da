"""What the pool of notes loses and lets through, on real notes whose facts are labelled.

Each line of the file is a note, with the `search` that it is from and the names of the `facts` that
it states. A note is a duplicate if the pool already has all its facts. The searches that are
`held_out` were not used to tune our rule. `support/note_problems.jsonl` has most of
the problems.
"""

import sys
from collections.abc import Iterator, Sequence
from itertools import groupby, product
from pathlib import Path
from typing import NamedTuple

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.pool import Embed, Pool
from cpt_sgl.config import load_settings
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.records import Note
from experiments.support.harness import SUPPORT, Findings, arguments

MOST_LOST = 0.05


class Labelled(Note):
    search: str
    facts: frozenset[str]
    held_out: bool = False


class Fate(NamedTuple):
    is_merged: bool
    is_duplicate: bool


def fates(notes: Sequence[Labelled], embed: Embed, threshold: float, keeps: bool) -> Iterator[Fate]:
    """Sends each search's notes through a pool. `keeps` is its `keep_new_facts`."""
    for _, group in groupby(notes, key=lambda note: note.search):
        own, pool, known = list(group), Pool(embed, threshold, keeps), set[str]()
        for step, written in groupby(own, key=lambda note: note.step):
            pool.admit([(note.branch, Draft(note.kind, note.text)) for note in written], step)
        for note, judged in zip(own, pool.notes, strict=True):
            yield Fate(judged.merged_into is not None, note.facts <= known)
            if judged.merged_into is None:
                known |= note.facts


def _share(cases: Sequence[bool]) -> float:
    return sum(cases) / max(1, len(cases))


def _cell(cases: Sequence[bool]) -> str:
    return f"{sum(cases)} of {len(cases)} ({_share(cases):.0%})"


def main() -> int:
    parser = arguments("deduplication", __doc__)
    parser.add_argument("--notes", type=Path, default=SUPPORT / "labelled_notes.jsonl")
    parser.add_argument("overrides", nargs="*", help="such as method.pool.tau_dup=0.85")
    options = parser.parse_args()
    findings, method = Findings(options.output), load_settings(options.overrides).method
    if not isinstance(method, Cpt):
        sys.exit("only CPT has a pool of notes")
    notes = list(map(Labelled.model_validate_json, options.notes.read_bytes().splitlines()))
    embed, rows = Embedder(method.pool.embedder, method.pool.device), []
    for held_out, keeps in product((True, False), (False, True)):
        part = [note for note in notes if note.held_out == held_out]
        found = list(fates(part, embed, method.pool.tau_dup, keeps))
        lost = [not fate.is_duplicate for fate in found if fate.is_merged]
        let_through = [not fate.is_merged for fate in found if fate.is_duplicate]
        admitted = f"{len(found) - len(lost)} of {len(found)}"
        title = "held out" if held_out else "used for tuning"
        rows.append([title, keeps, admitted, _cell(lost), _cell(let_through)])
        if part and held_out and keeps:
            findings.at_most("merges that lose a fact", _share(lost), MOST_LOST, "{:.0%}")
    columns = ["admitted", "merges that lose a fact", "duplicates that get through"]
    findings.table(["notes", "keep_new_facts", *columns], rows)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
