"""What each job of a sweep would cost."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from omegaconf import DictConfig

from cpt_sgl.config.jobs import job_settings
from cpt_sgl.config.sweep import split_jobs
from cpt_sgl.folder.probes import probe_settings, why_no_probe
from cpt_sgl.forecast.caveats import approximation
from cpt_sgl.forecast.context import within_context
from cpt_sgl.forecast.costs import Row, row_for, weighted_row
from cpt_sgl.forecast.forecast import forecast, priced_method
from cpt_sgl.forecast.pilot import Pilot
from cpt_sgl.forecast.workers import in_parallel
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.problems.loading import problem_keys
from cpt_sgl.runtime.speculation import Speculation
from cpt_sgl.settings import DatasetSettings, MethodSettings, Settings


class Job(NamedTuple):
    # The overrides of the swept keys.
    swept: list[str]
    settings: Settings


class Size(NamedTuple):
    problems: int
    branches: int
    repeats: int
    # How often each question stands among the problems.
    copies: float = 1


@dataclass(frozen=True)
class JobCost:
    """The cost of those jobs of a sweep that differ only in their problems."""

    name: str
    row: Row
    sizes: Sequence[Size]
    # The problem runs that go on from an earlier job's probe.
    reused_probes: int
    approximation: str | None
    # False if another method was priced in its place.
    is_modelled: bool

    @property
    def problem_runs(self) -> int:
        return sum(size.problems * size.repeats for size in self.sizes)

    @property
    def saved_gpu_hours(self) -> float:
        return self.reused_probes * self.row.probe_gpu_hours

    @property
    def gpu_hours(self) -> float:
        return self.problem_runs * self.row.gpu_hours - self.saved_gpu_hours


def sweep_jobs(config: DictConfig, config_dir: str | None) -> list[Job]:
    listed, keys = split_jobs(config)
    composed = in_parallel(lambda words: job_settings(config, words, "config", config_dir), listed)
    return [
        Job([word for word in words if word.lstrip("+").partition("=")[0] in keys], settings)
        for words, settings in zip(listed, composed, strict=True)
    ]


def sweep_costs(jobs: Sequence[Job], pilot: Pilot | None = None) -> list[JobCost]:
    """Prices the jobs on the pilot's lengths, or else on the assumed ones."""
    keys = {dataset: problem_keys(dataset) for dataset in {job.settings.dataset for job in jobs}}
    problems = {dataset: len(own) for dataset, own in keys.items()}
    copies = {dataset: len(own) / len(set(own)) for dataset, own in keys.items()}
    reused = _reused_probes([job.settings for job in jobs], problems)
    alike: dict[str, list[int]] = {}
    for index, job in enumerate(jobs):
        alike.setdefault(_key(job.settings), []).append(index)
    played = {own[0]: _as_played(jobs[own[0]].settings) for own in alike.values()}
    plays = {_play_key(each): each for each in played.values()}
    # The largest go first, so that all cores end at about one time.
    order = sorted(plays, key=lambda key: -plays[key].branches)
    rows = dict(zip(order, in_parallel(lambda key: _row(plays[key], pilot), order), strict=True))

    def cost(indices: Sequence[int]) -> JobCost:
        own, row = [jobs[index] for index in indices], rows[_play_key(played[indices[0]])]
        common = [word for word in own[0].swept if all(word in job.swept for job in own)]
        first = own[0].settings
        return JobCost(
            " ".join(common) or row.name,
            row,
            [
                Size(problems[dataset], first.branches, first.repeats, copies[dataset])
                for dataset in (job.settings.dataset for job in own)
            ],
            sum(reused[index] for index in indices),
            approximation(first),
            isinstance(first.method, Cpt | Parallel),
        )

    return [cost(indices) for indices in alike.values()]


def _reused_probes(jobs: Sequence[Settings], problems: Mapping[DatasetSettings, int]) -> list[int]:
    """Returns for each job how many of its problem runs find a probe of an earlier job."""
    repeats_made, reused = Counter[str](), []
    for job in jobs:
        if why_no_probe(job):
            reused.append(0)
            continue
        key = repr((job.dataset, job.hardware, probe_settings(job)))
        reused.append(problems[job.dataset] * min(job.repeats, repeats_made[key]))
        repeats_made[key] = max(repeats_made[key], job.repeats)
    return reused


def _key(job: Settings, *ignored: str) -> str:
    return job.model_dump_json(exclude={"dataset", "output_dir", *ignored}) + repr(job.hardware)


def _play_key(job: Settings) -> tuple[str, bool]:
    """Returns a key that is equal for jobs with the same forecast.

    Sampling changes no assumed length, but with speculation it may be an obstacle.
    """
    if Speculation.planned(job.server) is not None:
        return _key(job), job.sampling.ignore_eos
    return _key(job, "sampling"), job.sampling.ignore_eos


def _as_played(job: Settings) -> Settings:
    method = priced_method(job)
    return job.replace(
        method=method if isinstance(method, Cpt) else MethodSettings(name="parallel")
    )


def _row(job: Settings, pilot: Pilot | None) -> Row:
    model = architecture_of(job.model)
    problems = pilot.problems(job.branches) if pilot else [(1.0, [])]
    plans = [(share, forecast(within_context(job, model), lengths)) for share, lengths in problems]
    return weighted_row([(share, row_for(job, model, plan)) for share, plan in plans])
