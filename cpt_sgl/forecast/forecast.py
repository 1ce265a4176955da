"""The requests, FLOPs and KV memory of a planned run."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from cpt_sgl.backend.dry_run import RecordedRound
from cpt_sgl.blackboard.schedule import ScheduleSettings
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.replicas import replicas_per_problem
from cpt_sgl.cost.flops import price, weighted_sum
from cpt_sgl.extensions.choices import TARGET
from cpt_sgl.forecast.drafts import Drafts
from cpt_sgl.forecast.recording import record
from cpt_sgl.forecast.replay import Replay
from cpt_sgl.forecast.workload import Workload, factor_for, first_notes
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.records import Flops, Priced
from cpt_sgl.settings import MethodSettings, Settings, WorkloadSettings

# More branches are not played. Each played one then stands for several.
PLAYED_BRANCHES = 64
PLAYED_CHUNKS = 2500
# A pool of this many times the peak evicts nothing that is needed again.
ROOMY, ENDLESS = 2, 2**50


@dataclass(frozen=True)
class Cache:
    """The sizes of one replica's KV pool and host cache, in tokens.

    Without a pool, it never evicts.
    """

    pool: int | None = None
    host: int = 0
    # How many such replicas share a problem's branches.
    replicas: int = 1


@dataclass(frozen=True)
class Forecast:
    workload: Workload
    # How many branches each played one stands for.
    weight: float = 1
    # Gives the costs of the workload as it is played, not at its full size.
    as_played: bool = False
    _replays: dict[Cache, list[Replay]] = field(default_factory=dict, compare=False, init=False)

    @cached_property
    def rounds(self) -> Sequence[RecordedRound]:
        return record(self.workload)

    @property
    def scale(self) -> int:
        return 1 if self.as_played else self.workload.factor

    def replay(self, cache: Cache) -> list[Replay]:
        """Plays the requests on that cache, and returns a replay for each replica."""

        def played(tokens: int) -> int:
            shared = min(tokens, self.shared_tokens)
            return int(shared + (tokens - shared) / self.weight) // self.scale

        if cache not in self._replays:
            sizes = played(cache.pool or ENDLESS), played(cache.host)
            self._replays[cache] = self._played(*sizes, cache.replicas, Replay.play)
        return self._replays[cache]

    def flops(self, model: Architecture, cache: Cache) -> Flops:
        tight = roomy = self._price(model, self.replay(cache))
        if cache.pool and cache.pool < ROOMY * self.peak_kv_tokens:
            ideal = self._played(ENDLESS, 0, cache.replicas, Replay.play_without_time)
            roomy = self._price(model, ideal)

        def with_losses(cost: Priced, least: Priced) -> Priced:
            return cost.replace(
                lost_to_eviction=max(0.0, cost.computed - least.computed),
                lost_in_extraction=max(0.0, cost.extraction - least.extraction),
            )

        return Flops(
            exact=with_losses(tight.exact, roomy.exact), paper=with_losses(tight.paper, roomy.paper)
        )

    @cached_property
    def peak_kv_tokens(self) -> int:
        """Returns the most tokens that are in use, or will be used again, at one time."""
        peak = self.scale * max(map(_peak, self.rounds))
        return round(self.shared_tokens + (peak - self.shared_tokens) * self.weight)

    def needed_kv_tokens(self, problems: int, replicas: int) -> int:
        """Returns the tokens that each replica must hold, with that many problems in flight."""
        spread = replicas_per_problem(problems, replicas)
        each = self.shared_tokens + (self.peak_kv_tokens - self.shared_tokens) // spread
        return math.ceil(problems * spread / replicas) * each

    @cached_property
    def shared_tokens(self) -> int:
        """Returns the length of the longest prompt and board, which every replica needs."""
        heads = (lane.head for recorded in self.rounds for lane in recorded.lanes)
        return self.scale * max(map(len, heads))

    @cached_property
    def longest_request(self) -> int:
        """Returns the tokens of the longest request, output included.

        The KV pool must hold it whole.
        """
        exchanges = (each for r in self.rounds for own in r.exchanges.values() for each in own)
        lengths = (len(prompt.tokens) + len(reply.tokens) for prompt, _, reply in exchanges)
        return self.scale * max(lengths)

    def _played(
        self,
        pool: int,
        host: int,
        replicas: int,
        play: Callable[[Replay, RecordedRound, Sequence[Lane]], None],
    ) -> list[Replay]:
        count = min(replicas, self.workload.settings.branches)
        drafts = Drafts.of(self.workload.settings)
        replays = [Replay(pool, host, self.scale, drafts) for _ in range(count)]
        for recorded in self.rounds:
            for index, replay in enumerate(replays):
                play(replay, recorded, [x for x in recorded.lanes if x.branch % count == index])
        return replays

    def _price(self, model: Architecture, replays: Sequence[Replay]) -> Flops:
        requests = [request for replay in replays for request in replay.requests]
        kind = Cpt if isinstance(self.workload.settings.method, Cpt) else Parallel
        shared = price([r for r in requests if r.branch is None], model, kind.estimator)
        own = price([r for r in requests if r.branch is not None], model, kind.estimator)
        return weighted_sum([(1, shared), (self.weight, own)])


def forecast(settings: Settings, lengths: Sequence[int] = ()) -> Forecast:
    """Returns the forecast of one problem, whose branches have these lengths or the assumed ones.

    Methods other than CPT are taken for parallel sampling.
    """
    method, steps = priced_method(settings), 1
    if isinstance(method, Cpt):
        steps = settings.max_tokens // method.step_tokens + 1
        method = method.replace(schedule=_with_given_steps(method.schedule, settings.workload))
    branches = min(settings.branches, PLAYED_BRANCHES, max(16, PLAYED_CHUNKS // steps))
    # The played branches write the notes of all.
    sizes = settings.workload.replace(first_notes=first_notes(settings))
    played = settings.replace(method=method, branches=branches, workload=sizes)
    spread = [
        lengths[(2 * i + 1) * len(lengths) // (2 * branches)] for i in range(branches) if lengths
    ]
    longest = min(settings.max_tokens, max(spread, default=settings.max_tokens))
    workload = Workload(played, factor_for(played, longest), spread)
    return Forecast(workload, settings.branches / branches)


def priced_method(settings: Settings) -> MethodSettings:
    """Returns the method, or plain CPT with its keys for a researcher's `CptMethod`."""
    method = settings.method
    if TARGET in (method.model_extra or {}) and isinstance(built := method_of(settings), Cpt):
        return Cpt(**{key: getattr(built, key) for key in Cpt.model_fields})
    return method


def _with_given_steps(schedule: ScheduleSettings, sizes: WorkloadSettings) -> ScheduleSettings:
    start = sizes.start_step if schedule.start_step is None else schedule.start_step
    stop = sizes.stop_step if schedule.stop_step is None else schedule.stop_step
    if start is not None and stop is not None:
        stop = max(stop, start + 1)
    return schedule.replace(start_step=start, stop_step=stop)


def _peak(recorded: RecordedRound) -> int:
    """Returns the most tokens that a round holds at one time.

    All branches of a step run side by side, and each leaves after its extraction.
    """
    heads = sum(map(len, {lane.head for lane in recorded.lanes}))
    chunks: dict[int, list[tuple[int, int]]] = {}
    extracting = Counter[int]()
    for lane in recorded.lanes:
        chunk: tuple[int, ...] = ()
        for prompt, _, reply in recorded.exchanges[lane.branch]:
            own, output = len(prompt.tokens) - len(lane.head), len(reply.tokens)
            if prompt.purpose == "sampling":
                chunks.setdefault(prompt.step, []).append((output, own))
                chunk = prompt.tokens + reply.kept
            elif prompt.tokens[: len(chunk)] == chunk:
                extracting[prompt.step] += own + output
            else:
                extracting[prompt.step] += len(chunk) + own + output
    peaks = list(extracting.values())
    for step in chunks.values():
        staying = 0
        for count, (output, own) in enumerate(sorted(step, reverse=True), 1):
            staying += own
            peaks.append(staying + count * output)
    return heads + max(peaks, default=0)
