"""The requests of a planned run, worked out from lengths alone, on a cache that never evicts."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

from cpt_sgl.client.model_files import load_config
from cpt_sgl.cost.flops import Dimensions
from cpt_sgl.records import Purpose, Request
from cpt_sgl.settings import CptSettings, ModelSettings, Settings, WorkloadSettings

# So that planning for these needs no download.
KNOWN_MODELS = {
    "Qwen/Qwen3-4B-Thinking-2507": Dimensions(2560, 36, 32, 8, 128, 9728, 151936),
    "Qwen/Qwen3-30B-A3B-Thinking-2507": Dimensions(2048, 48, 32, 4, 128, 8 * 768, 151936, 128),
    "demo:smollm2": Dimensions(576, 30, 9, 3, 64, 1536, 49152),
}


@dataclass
class Forecast:
    requests: list[Request] = field(default_factory=list)
    # The most tokens that are in use, or will be used again, at one time.
    peak_kv_tokens: int = 0

    def add(self, purpose: Purpose, branch: int | None, prompt: int, cached: int, out: int) -> None:
        self.requests.append(
            Request(
                purpose=purpose,
                step=0,
                branch=branch,
                prompt_tokens=prompt,
                cached_tokens=min(cached, prompt - 1),
                completion_tokens=out,
                started=0,
                ended=0,
            )
        )

    def hold(self, tokens: int) -> None:
        self.peak_kv_tokens = max(self.peak_kv_tokens, tokens)


def dimensions_of(model: ModelSettings) -> Dimensions:
    return KNOWN_MODELS.get(model.path) or Dimensions.of(load_config(model))


def branch_lengths(settings: Settings) -> list[int]:
    """Evenly spaced quantiles of the workload's distribution."""
    workload, count = settings.workload, settings.branches
    if settings.sampling.ignore_eos:
        return [settings.max_tokens] * count
    scores = (NormalDist().inv_cdf((i + 0.5) / count) for i in range(count))
    lengths = (math.exp(workload.length_mu + workload.length_sigma * z) for z in scores)
    return [max(1, min(settings.max_tokens, round(length))) for length in lengths]


def admitted_notes(workload: WorkloadSettings, step: int, running_share: float) -> int:
    return round(workload.first_notes * workload.note_decay**step * running_share)


def forecast_parallel(settings: Settings) -> Forecast:
    plan, prompt = Forecast(), settings.workload.prompt_tokens
    lengths = branch_lengths(settings)
    plan.add("warmup", None, prompt, 0, 0)
    for branch, length in enumerate(lengths):
        plan.add("sampling", branch, prompt, prompt, length)
        plan.hold(prompt + length * (len(lengths) - branch))
    return plan


def forecast(settings: Settings) -> Forecast:
    """Methods other than CPT are taken for parallel sampling."""
    if isinstance(settings.method, CptSettings):
        return _Simulation(settings, settings.method).run()
    return forecast_parallel(settings)


class _Simulation:
    """Running branches all have one shape: a head (prompt and board), then a body."""

    def __init__(self, settings: Settings, method: CptSettings) -> None:
        self._method, self._sizes = method, settings.workload
        self._lengths = branch_lengths(settings)
        self._forecast = Forecast()
        cue = self._sizes.instruction_tokens if method.extractor == "cue" else 0
        self._prompt = self._sizes.prompt_tokens + cue
        self._head, self._head_is_shared = self._prompt, True
        self._own = self._body = 0
        self._pool = self._on_board = self._delivered = 0
        self._notes_per_branch = self._listed_notes = 0.0

    def run(self) -> Forecast:
        start, stop = self._broadcast_steps()
        self._forecast.add("warmup", None, self._head, 0, 0)
        step = 0
        while running := [b for b, length in enumerate(self._lengths) if length > self._own]:
            is_free = step >= stop
            cached = self._head + self._body - 1
            if start <= step < stop:
                cached = self._broadcast(cached)
            chunk = max(self._lengths) if is_free else self._method.step_tokens
            outputs = [min(chunk, self._lengths[b] - self._own) for b in running]
            for rank, (branch, output) in enumerate(zip(running, outputs, strict=True)):
                self._forecast.add("sampling", branch, self._head + self._body, cached, output)
                self._hold(len(running) - rank, self._body + output)
            if self._own + chunk < max(self._lengths):
                self._extract(step, running, outputs)
            self._own, self._body, step = self._own + chunk, self._body + chunk, step + 1
        return self._forecast

    def _broadcast_steps(self) -> tuple[float, float]:
        schedule = self._method.schedule
        if not schedule.enabled:
            return math.inf, math.inf
        assumed = 1 if schedule.tau_start >= 1 else self._sizes.start_step
        start = assumed if schedule.start_step is None else schedule.start_step
        return start, schedule.stop_step or max(self._sizes.stop_step, start + schedule.window)

    def _broadcast(self, cached: int) -> int:
        """Returns how much of a branch's new context is cached."""
        layout, most, note = self._method.layout, self._method.board_size, self._sizes.note_tokens
        fresh, self._delivered = self._pool - self._delivered, self._pool
        if layout in ("per_branch", "prefix") or (layout == "hybrid" and not self._on_board):
            is_sampled = self._pool > most
            if not fresh and not is_sampled:
                return cached
            kept = 0 if is_sampled else self._on_board * note
            self._on_board = min(most, self._pool)
            self._head = self._prompt + self._on_board * note
            self._head_is_shared = not (layout == "per_branch" and is_sampled)
            if not self._head_is_shared:
                return 0
            self._forecast.add("warmup", None, self._head, kept, 0)
            return self._head
        if not fresh:
            return cached
        notes = min(most, fresh) * note
        self._body += notes + self._sizes.lead_in_tokens
        if layout != "splice":
            return cached
        self._forecast.add("warmup", None, self._head + notes, self._head, 0)
        return cached + 1 + notes

    def _extract(self, step: int, running: list[int], outputs: list[int]) -> None:
        sizes, extractor = self._sizes, self._method.extractor
        if extractor == "transcript" and step == 0:
            self._forecast.add("extraction_warmup", None, sizes.instruction_tokens, 0, 0)
        listed = round(self._notes_per_branch * sizes.note_tokens)
        extra = 0
        for branch, output in zip(running, outputs, strict=True):
            if extractor == "transcript":
                cached = sizes.instruction_tokens + round(self._listed_notes * sizes.note_tokens)
                prompt = (
                    sizes.instruction_tokens + listed + sizes.prompt_tokens + self._own + output
                )
                if step and self._listed_notes == self._notes_per_branch:
                    cached = prompt - output
                extra = max(extra, prompt - sizes.instruction_tokens)
            else:
                turn = sizes.cue_tokens if extractor == "cue" else sizes.instruction_tokens
                cached = self._head + self._body + output - 1
                prompt, extra = cached + 1 + turn, turn
            self._forecast.add("extraction", branch, prompt, cached, sizes.extraction_tokens)
        self._hold(len(running), self._body + max(outputs) + extra + sizes.extraction_tokens)
        self._listed_notes = self._notes_per_branch
        # A branch lists every note that it wrote, admitted or not.
        self._notes_per_branch += sizes.extraction_tokens // sizes.note_tokens
        self._pool += admitted_notes(sizes, step, len(running) / len(self._lengths))

    def _hold(self, branches: int, private: int) -> None:
        heads = 1 if self._head_is_shared else branches
        self._forecast.hold(heads * self._head + branches * private)
