"""The lengths and notes that the `workload` keys assume, in a form that the coordinator can play.

Forecasts play it on a model of the cache, and the benchmarks on a real server.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from random import Random
from statistics import NormalDist

from cpt_sgl.blackboard.notes import WRITE_CLOSE, Draft
from cpt_sgl.blackboard.schedule import Schedule
from cpt_sgl.client.engine import Call, Decoding, Engine, Reply
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.search.prompt_parts import Frame, Lines, PromptParts
from cpt_sgl.settings import Settings
from cpt_sgl.text.tokens import Tokens

# Ordinary tokens in every vocabulary that we use.
FILLER = range(20, 250)
# Notes are numbers. From this one on, they reach the pool but the schedule does not count them.
UNCOUNTED = 10**9


# Longer branches are played at a smaller scale, which is quicker and changes little.
PLAYED_TOKENS = 2000


def factor_for(settings: Settings, longest: int) -> int:
    step = settings.method.step_tokens if isinstance(settings.method, Cpt) else 0
    longest = min(longest, settings.model.context_length or longest)
    most = max(1, min(longest // PLAYED_TOKENS, settings.workload.note_tokens))
    return max(factor for factor in (1, 2, 4, 8, 16) if factor <= most and step % factor == 0)


def first_notes(settings: Settings) -> float:
    """Returns how many new notes all branches write in the first step."""
    sizes = settings.workload
    if sizes.first_notes is None:
        return sizes.notes_per_branch * settings.branches
    return sizes.first_notes


@dataclass(frozen=True)
class Workload:
    """The lengths and notes of one problem.

    `settings` are at full size; every length is divided by `factor` before it is played.
    """

    settings: Settings
    factor: int
    # Real branches' lengths, in place of the assumed ones.
    given_lengths: Sequence[int] = ()

    @cached_property
    def lengths(self) -> list[int]:
        """Returns the branches' full lengths: evenly spaced quantiles of the log-normal."""
        settings, sizes, count = self.settings, self.settings.workload, self.settings.branches
        if self.given_lengths:
            return [min(settings.max_tokens, length) for length in self.given_lengths[:count]]
        if settings.sampling.ignore_eos:
            return [settings.max_tokens] * count
        scores = (NormalDist().inv_cdf((i + 0.5) / count) for i in range(count))
        lengths = (math.exp(sizes.length_mu + sizes.length_sigma * z) for z in scores)
        return [max(1, min(settings.max_tokens, round(length))) for length in lengths]

    def played_settings(self) -> Settings:
        method = self.settings.method
        if isinstance(method, Cpt):
            most = max(method.extraction.max_tokens, self.settings.workload.extraction_tokens)
            extraction = method.extraction.replace(max_tokens=math.ceil(most / self.factor))
            pool = method.pool.replace(merge_substrings=False, keep_shorter=False)
            method = method.replace(
                step_tokens=method.step_tokens // self.factor, extraction=extraction, pool=pool
            )
        return self.settings.replace(
            method=method,
            ask_for_box=False,
            box_at_limit=False,
            max_tokens=self.settings.max_tokens // self.factor,
        )

    def shrink(self, length: int, item: int = 0) -> int:
        """Divides a length by `factor`. Over many an `item`, the rounding evens out."""
        step = length / self.factor
        return math.floor((item + 1) * step + 0.5) - math.floor(item * step + 0.5)

    def prompt_parts(self) -> PromptParts:
        sizes = self.settings.workload

        def part(name: str, length: int, item: int = 0) -> Tokens:
            return filler(name, self.shrink(length, item))

        prompt = part("prompt", sizes.prompt_tokens)
        instructions = part("instructions", sizes.instruction_tokens)

        @cache
        def line(draft: Draft) -> Tokens:
            return part(draft.text, self.note_tokens(int(draft.text)), int(draft.text))

        deliveries, method = itertools.count(), self.settings.method
        thought = 0 if isinstance(method, Cpt) and method.react else sizes.unfinished_tokens

        def unfinished(own: Tokens) -> int:
            # From none to twice the mean, so that grafts have different positions, as real ones do.
            share = (next(deliveries) * 7 % 17) / 8
            return min(len(own), round(share * thought / self.factor))

        lines = Lines(lambda number, draft: line(draft))
        return PromptParts(
            lines=lines,
            board=lines.within(Frame((), prompt)),
            instructed_board=lines.within(Frame((), instructions + prompt)),
            delivery=lines.of,
            lead_in=part("lead-in", max(self.factor, sizes.lead_in_tokens)),
            unfinished=unfinished,
            start_writing=(),
            end_of_thinking=(),
            instruction_turn=Frame(instructions, ()),
            cue_turn=Frame(part("cue", sizes.cue_tokens), ()),
            # The assumed lengths of the two turns above include these words.
            new_part=lambda branch: (),
            transcript=lambda earlier, b: instructions + lines.of(earlier) + prompt + b.own,
            transcript_start=instructions,
        )

    def probe_tokens(self) -> int:
        """Returns how many tokens a branch can write before the first broadcast."""
        method = self.settings.method
        if not isinstance(method, Cpt):
            return 0
        schedule, steps = Schedule(method.schedule.replace(enabled=True), method.step_tokens), 0
        while schedule.phase == "probe" and steps < len(self._steps):
            schedule.observe(len(self._steps[steps][1]))
            steps += 1
        return steps * method.step_tokens

    def note_tokens(self, note: int) -> int:
        return self.settings.workload.note_tokens

    def extraction_tokens(self, step: int, branch: int) -> int:
        return self.settings.workload.extraction_tokens

    def notes(self, step: int, branch: int) -> list[int]:
        """Returns the numbers of the notes that a branch writes in a step.

        Its share of the step's new notes comes first, and repeats fill the extraction up.
        """
        sizes = self.settings.workload
        writers, fresh = self._steps[step]
        if branch not in writers:
            return self.notes(step - 1, branch)
        rank, count = writers.index(branch), len(writers)
        own = list(fresh[rank * len(fresh) // count : (rank + 1) * len(fresh) // count])
        repeats = sizes.extraction_tokens // sizes.note_tokens - len(own) if fresh.stop else 0
        return own + [(branch + step + i) % fresh.stop for i in range(repeats)]

    @cached_property
    def _steps(self) -> list[tuple[list[int], range]]:
        """Returns each step's branches whose list of notes changes, and its new notes."""
        method, sizes = self.settings.method, self.settings.workload
        chunk = method.step_tokens if isinstance(method, Cpt) else self.settings.max_tokens
        steps, first = list[tuple[list[int], range]](), 0
        while running := [b for b, end in enumerate(self.lengths) if end > len(steps) * chunk]:
            share = len(running) / len(self.lengths)
            count = round(first_notes(self.settings) * sizes.note_decay ** len(steps) * share)
            step, changing = len(steps), sizes.changing_lists
            writers = [
                b for b in running if int((b + step + 1) * changing) > int((b + step) * changing)
            ]
            steps.append((writers if step and writers else running, range(first, first + count)))
            first += count
        return steps


class WorkloadEngine:
    """Decides where a branch ends and what its notes say. `engine` gives tokens and counts."""

    def __init__(self, workload: Workload, engine: Engine) -> None:
        self._workload, self._engine = workload, engine
        self._generated = Counter[int]()
        self.open, self.interrupt, self.close = engine.open, engine.interrupt, engine.close

    def generate(self, call: Call) -> Reply:
        workload, branch, step = self._workload, call.prompt.branch, call.prompt.step
        if branch is None or not call.decoding.max_tokens:
            return self._engine.generate(call)
        if call.prompt.purpose == "extraction":
            count = workload.shrink(workload.extraction_tokens(step, branch), branch)
            text = "".join(map(_line, workload.notes(step, branch)))
            return replace(self._exactly(call, count), text=text + WRITE_CLOSE, stopped=True)
        if call.prompt.purpose != "sampling":
            return self._exactly(call, call.decoding.max_tokens)
        left = math.ceil(workload.lengths[branch] / workload.factor) - self._generated[branch]
        reply = self._exactly(call, min(left, call.decoding.max_tokens))
        self._generated[branch] += len(reply.tokens)
        is_last = len(reply.tokens) == left
        return reply if reply.stopped == is_last else replace(reply, stopped=is_last)

    def _exactly(self, call: Call, count: int) -> Reply:
        plain = _plain(call.decoding, count)
        return self._engine.generate(Call(call.prompt, plain, call.seed, call.scope, call.aborted))


@lru_cache(maxsize=4096)
def _plain(decoding: Decoding, count: int) -> Decoding:
    return replace(decoding, max_tokens=count, ignore_eos=True, stop=None, regex=None)


@lru_cache(maxsize=4096)
def _line(note: int) -> str:
    return Draft("insight", str(note)).line()


@lru_cache(maxsize=4096)
def filler(name: str, length: int) -> Tokens:
    return tuple(Random(name).choices(FILLER, k=length))
