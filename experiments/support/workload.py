"""The reference workload, played by the real coordinator on a real server.

The script decides where a branch ends and what its notes say. The server generates every token
and reports every count.
"""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from random import Random

import numpy as np

from cpt_sgl.blackboard.notes import WRITE_CLOSE, Draft
from cpt_sgl.blackboard.pool import Vectors
from cpt_sgl.client.engine import Call, Engine, Reply, Tokens
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.cost.estimate import admitted_notes, branch_lengths, dimensions_of
from cpt_sgl.methods.cpt.coordinator import run_cpt
from cpt_sgl.methods.cpt.wording import Frame, Wording
from cpt_sgl.methods.job import Job, Outcome
from cpt_sgl.methods.parallel import sample
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Request, Result, Trace
from cpt_sgl.runs.solver import Solver
from cpt_sgl.settings import CptSettings, Settings
from experiments.support.harness import Served

REFERENCE = ["method.schedule.start_step=6", "method.schedule.stop_step=9"]
VARIANTS = {
    "reference": REFERENCE,
    "long": ["method.schedule.start_step=6", "method.schedule.stop_step=12"],
    "small-pool": [*REFERENCE, "workload.first_notes=100"],
}
# Ordinary tokens in every vocabulary that we use.
FILLER = range(20, 250)


@dataclass(frozen=True)
class Workload:
    """`settings` are at full size; every length is divided by `factor` before it is played."""

    settings: Settings
    factor: int

    def play(self, served: Served) -> tuple[Result, Trace]:
        method, wording = self.settings.method, self._wording()
        if isinstance(method, CptSettings):
            method = method.replace(step_tokens=method.step_tokens // self.factor)
        settings = self.settings.replace(
            method=method, max_tokens=self.settings.max_tokens // self.factor
        )

        def run(job: Job) -> Outcome:
            if isinstance(method, CptSettings):
                return run_cpt(job, method, unrelated_vectors, wording)
            return sample(job, wording.board.around(()))

        engine = _Script(self, HttpEngine(served.connection))
        dimensions = dimensions_of(settings.model)
        solver = Solver(settings, run, engine, served.chat, Prompts(), dimensions, served.context)
        return solver.solve(solver.job(Problem(id="workload", question="scripted"), 0))

    def at_full_size(self, requests: Sequence[Request]) -> list[Request]:
        counts = ("prompt_tokens", "cached_tokens", "completion_tokens")
        return [r.replace(**{c: getattr(r, c) * self.factor for c in counts}) for r in requests]

    def shrink(self, length: int, item: int = 0) -> int:
        """The `item`-th of many such lengths, rounded so that their sum stays right."""
        step = length / self.factor
        return math.floor((item + 1) * step + 0.5) - math.floor(item * step + 0.5)

    def _wording(self) -> Wording:
        sizes = self.settings.workload

        def filler(name: str, length: int, item: int = 0) -> Tokens:
            return tuple(Random(name).choices(FILLER, k=self.shrink(length, item)))

        prompt = filler("prompt", sizes.prompt_tokens)
        instructions = filler("instructions", sizes.instruction_tokens)
        return Wording(
            board=Frame((), prompt),
            instructed_board=Frame((), instructions + prompt),
            delivery=Frame((), ()),
            lead_in=filler("lead-in", max(self.factor, sizes.lead_in_tokens)),
            end_of_thinking=(),
            instruction_turn=instructions,
            cue_turn=filler("cue", sizes.cue_tokens),
            history=Frame(instructions, prompt),
            transcript_end=(),
            note=cache(lambda draft: filler(draft.text, sizes.note_tokens, int(draft.text))),
        )


def unrelated_vectors(texts: Sequence[str]) -> Vectors:
    """Only equal texts are similar."""
    rows = [np.random.default_rng(zlib.crc32(t.encode())).standard_normal(384) for t in texts]
    return np.array(rows, dtype=np.float32)


class _Script:
    def __init__(self, workload: Workload, engine: Engine) -> None:
        self._workload, self._engine = workload, engine
        self._lengths = branch_lengths(workload.settings)
        self._generated = Counter[int]()
        self.open, self.close = engine.open, engine.close

    def generate(self, call: Call) -> Reply:
        branch, step = call.prompt.branch, call.prompt.step
        if branch is None or not call.decoding.max_tokens:
            return self._engine.generate(call)
        if call.prompt.purpose == "extraction":
            count = self._workload.shrink(
                self._workload.settings.workload.extraction_tokens, branch
            )
            text = "".join(Draft("insight", str(n)).line() for n in self._notes(step, branch))
            return replace(self._exactly(call, count), text=text + WRITE_CLOSE, stopped=True)
        left = math.ceil(self._lengths[branch] / self._workload.factor) - self._generated[branch]
        reply = self._exactly(call, min(left, call.decoding.max_tokens))
        self._generated[branch] += len(reply.tokens)
        return replace(reply, stopped=len(reply.tokens) == left)

    def _exactly(self, call: Call, count: int) -> Reply:
        decoding = replace(call.decoding, max_tokens=count, ignore_eos=True, stop=None, regex=None)
        return self._engine.generate(replace(call, decoding=decoding))

    def _notes(self, step: int, branch: int) -> list[int]:
        """The branch's share of the step's new notes, then repeats up to a full extraction."""
        settings = self._workload.settings
        sizes = settings.workload
        chunk = settings.method.step_tokens if isinstance(settings.method, CptSettings) else 0
        first = 0
        for each in range(step + 1):
            running = [b for b, length in enumerate(self._lengths) if length > each * chunk]
            fresh = range(
                first, first + admitted_notes(sizes, each, len(running) / settings.branches)
            )
            first = fresh.stop
        rank, count = running.index(branch), len(running)
        own = list(fresh[rank * len(fresh) // count : (rank + 1) * len(fresh) // count])
        repeats = sizes.extraction_tokens // sizes.note_tokens - len(own)
        return own + [(branch + step + i) % first for i in range(repeats)]
