"""A finished CPT problem as a workload: its own lengths and notes, for any layout to play."""

from collections import defaultdict
from dataclasses import dataclass, field
from statistics import fmean

from cpt_sgl.blackboard.notes import WRITE_CLOSE, Draft
from cpt_sgl.forecast.workload import Workload, factor_for
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Result, Trace
from cpt_sgl.settings import Settings, WorkloadSettings

TOKENS_PER_WORD = 1.4
# The pointer to the latest chunk; that and what a template puts around a turn; a board's tags.
POINTER_TOKENS, TURN_TOKENS, TAG_TOKENS = 22, 40, 16


@dataclass(frozen=True)
class RunWorkload(Workload):
    # By step and branch. A duplicate's number is negative.
    written: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    outputs: dict[tuple[int, int | None], int] = field(default_factory=dict)
    sizes: dict[int, int] = field(default_factory=dict)

    def notes(self, step: int, branch: int) -> list[int]:
        return self.written.get((step, branch), [])

    def note_tokens(self, note: int) -> int:
        return self.sizes[note]

    def extraction_tokens(self, step: int, branch: int) -> int:
        return self.outputs.get((step, branch), 0)


def workload_of(settings: Settings, ran: Cpt, result: Result, trace: Trace) -> RunWorkload:
    """`ran` is the method as it ran, and `settings` have the one to play."""
    outputs = {
        (r.step, r.branch): r.completion_tokens for r in trace.requests if r.purpose == "extraction"
    }
    lines = [Draft(note.kind, note.text).line() for note in trace.notes]
    characters = sum(map(len, lines)) + len(WRITE_CLOSE) * len(outputs)
    # A run folder holds no tokenizer. A reply that was cut off has tokens that no note shows.
    per_character = min(1.0, sum(outputs.values()) / characters) if lines else 0
    written, numbers, sizes = defaultdict(list), dict[str, int](), {}
    for index, (note, line) in enumerate(zip(trace.notes, lines, strict=True), 1):
        number = numbers.setdefault(line, index if note.merged_into is None else -index)
        written[note.step, note.branch].append(number)
        sizes[number] = round(len(line) * per_character)
    lengths = [max(1, branch.tokens) for branch in result.branches]
    own = _prompt_sizes(settings.workload, ran, trace)
    played = settings.replace(workload=own.replace(note_tokens=round(fmean([*sizes.values(), 1]))))
    return RunWorkload(played, factor_for(played, max(lengths)), lengths, written, outputs, sizes)


def _prompt_sizes(sizes: WorkloadSettings, ran: Cpt, trace: Trace) -> WorkloadSettings:
    """From the run's requests where it sent such a prompt, and else from the prompt's text."""
    prompts = Prompts()

    def tokens(*names: str) -> int:
        return round(sum(len(prompts[name].split()) for name in names) * TOKENS_PER_WORD)

    chunk = next(r for r in trace.requests if r.purpose == "sampling" and r.step == 0)
    found = {
        "instruction_tokens": tokens("distiller") + TURN_TOKENS,
        "cue_tokens": tokens("cue") + TURN_TOKENS,
    }
    own = [r for r in trace.requests if r.branch == chunk.branch and r.step == 0]
    reached = max(r.prompt_tokens + r.completion_tokens for r in own if r.purpose == "sampling")
    for request in own:
        if request.purpose == "extraction" and ran.extractor in ("fork", "cue"):
            key = "cue_tokens" if ran.extractor == "cue" else "instruction_tokens"
            found[key] = (
                request.prompt_tokens - reached + POINTER_TOKENS * ran.extraction.mark_new_part
            )
    in_prompt = found["instruction_tokens"] * (ran.extractor == "cue")
    prompt = max(1, chunk.prompt_tokens - in_prompt)
    return sizes.replace(
        prompt_tokens=prompt, lead_in_tokens=tokens("lead_in") + TAG_TOKENS, **found
    )
