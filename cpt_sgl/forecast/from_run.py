"""A finished CPT problem as a workload: its own lengths and notes, for any layout to play."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from statistics import fmean

from cpt_sgl.blackboard.notes import WRITE_CLOSE, Draft
from cpt_sgl.blackboard.pool import OwnRepeats
from cpt_sgl.forecast.workload import UNCOUNTED, Workload, factor_for
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.prompts import Prompts
from cpt_sgl.prompts.placeholders import fill
from cpt_sgl.records import Result, Trace
from cpt_sgl.search.prompt_texts import cue, cue_instructions, fork_instructions, lead_in
from cpt_sgl.settings import MethodSettings, Settings, WorkloadSettings

# The approximate length of a turn's template markup.
TURN_TOKENS = 16


@dataclass(frozen=True)
class RunWorkload(Workload):
    # By step and branch. A duplicate's number is negative.
    written: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    outputs: dict[tuple[int, int | None], int] = field(default_factory=dict)
    sizes: dict[int, int] = field(default_factory=dict)

    def under(self, method: MethodSettings) -> "RunWorkload":
        settings = self.settings.replace(method=method)
        factor = factor_for(settings, max(self.given_lengths))
        return replace(self, settings=settings, factor=factor)

    def notes(self, step: int, branch: int) -> list[int]:
        return self.written.get((step, branch), [])

    def note_tokens(self, note: int) -> int:
        return self.sizes[note]

    def extraction_tokens(self, step: int, branch: int) -> int:
        return self.outputs.get((step, branch), 0)


def workload_of(
    settings: Settings, prompts: Prompts, ran: Cpt, result: Result, trace: Trace
) -> RunWorkload:
    """Turns a finished problem into a workload.

    `prompts` and `ran` are as they ran, and `RunWorkload.under` gives another method to play.
    """
    outputs = {
        (r.step, r.branch): r.completion_tokens for r in trace.requests if r.purpose == "extraction"
    }
    lines = [Draft(note.kind, note.text).line() for note in trace.notes]
    characters = sum(map(len, lines)) + len(WRITE_CLOSE) * len(outputs)
    rate = _tokens_per_character(prompts, ran, result, trace)
    # Mathematics takes more tokens than prose, but a reply that was cut off has some in no note.
    per_character = min(1.0, 2 * rate, sum(outputs.values()) / characters) if lines else 0
    written, numbers, sizes = defaultdict(list), dict[str, int](), {}
    repeats = OwnRepeats()
    for index, (note, line) in enumerate(zip(trace.notes, lines, strict=True), 1):
        as_new = index if note.is_counted else UNCOUNTED + index
        number = numbers.setdefault(line, as_new if note.merged_into is None else -index)
        # A history lists a branch's point once, however often the branch rewords it.
        if not repeats.add(index - 1, note):
            written[note.step, note.branch].append(number)
        sizes[number] = round(len(line) * per_character)
    lengths = [max(1, branch.tokens) for branch in result.branches]
    own = _prompt_sizes(prompts, settings.workload, ran, trace, rate)
    played = settings.replace(workload=own.replace(note_tokens=round(fmean([*sizes.values(), 1]))))
    return RunWorkload(played, factor_for(played, max(lengths)), lengths, written, outputs, sizes)


def _tokens_per_character(prompts: Prompts, ran: Cpt, result: Result, trace: Trace) -> float:
    """Works it out from the first prompt's length, since a run folder holds no tokenizer."""
    rules = [prompts["worker"], prompts[f"answer_{result.task}"]]
    if ran.extractor == "cue":
        rules += cue_instructions(prompts)
    text = "".join(rules) + _empty_board(prompts) + result.question
    return min(1.0, _first_prompt(trace) / len(text))


def _empty_board(prompts: Prompts) -> str:
    return fill(prompts["board"], notes="")


def _first_prompt(trace: Trace) -> int:
    return next(r.prompt_tokens for r in trace.requests if r.purpose == "sampling")


def _prompt_sizes(
    prompts: Prompts, sizes: WorkloadSettings, ran: Cpt, trace: Trace, rate: float
) -> WorkloadSettings:
    """Returns the prompts' lengths: as the run sent them, or estimated from their text."""
    pointer = round(rate * len(fill(prompts["new_part"], paragraphs=10)))
    turn = TURN_TOKENS + pointer if ran.extraction.mark_new_part else TURN_TOKENS
    turns = {
        "fork": round(rate * len(fork_instructions(prompts))) + turn,
        "cue": round(rate * len(cue(prompts, ran.extraction.constrained))) + turn,
    }
    reached = {
        (r.step, r.branch): r.prompt_tokens + r.completion_tokens
        for r in trace.requests
        if r.purpose == "sampling"
    }
    added = [
        r.prompt_tokens - reached[r.step, r.branch]
        for r in trace.requests
        if r.purpose == "extraction"
    ]
    if added and ran.extractor in list(turns):
        turns[str(ran.extractor)] = round(fmean(added))
    around_notes = prompts["arrival"] + _empty_board(prompts) + lead_in(prompts, ran.react)
    prompt = _first_prompt(trace)
    if ran.extractor == "cue":
        prompt -= turns["fork"]  # That prompt holds the instructions for notes too.
    return sizes.replace(
        prompt_tokens=max(1, prompt),
        instruction_tokens=turns["fork"],
        cue_tokens=turns["cue"],
        lead_in_tokens=round(rate * len(around_notes)) + 4,
    )
