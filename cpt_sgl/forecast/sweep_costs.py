"""What each job of a sweep would cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from omegaconf import DictConfig

from cpt_sgl.config.jobs import JobLoader
from cpt_sgl.config.sweep import split_jobs
from cpt_sgl.forecast.caveats import approximation
from cpt_sgl.forecast.context import within_context
from cpt_sgl.forecast.costs import Row, row_for
from cpt_sgl.forecast.forecast import forecast, priced_method
from cpt_sgl.forecast.workers import in_parallel
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.problems.loading import count_problems
from cpt_sgl.runtime.speculation import Speculation
from cpt_sgl.settings import MethodSettings, Settings


@dataclass(frozen=True)
class JobCost:
    """The cost of those jobs of a sweep that differ only in their problems."""

    name: str
    row: Row
    problem_runs: int
    approximation: str | None
    # False if another method was priced in its place.
    is_modelled: bool

    @property
    def gpu_hours(self) -> float:
        return self.problem_runs * self.row.gpu_hours


def sweep_costs(config: DictConfig, config_dir: str | None) -> list[JobCost]:
    listed, keys = split_jobs(config)
    loader = JobLoader(config, "config", config_dir)
    by_choices: dict[tuple[str, ...], list[list[str]]] = {}
    for words in listed:
        by_choices.setdefault(loader.choices(words), []).append(words)
    composed = in_parallel(lambda own: list(map(loader.settings, own)), [*by_choices.values()])
    overrides, jobs = list(chain(*by_choices.values())), list(chain(*composed))
    problems = {dataset: count_problems(dataset) for dataset in {job.dataset for job in jobs}}
    alike: dict[str, list[int]] = {}
    for index, job in enumerate(jobs):
        alike.setdefault(_key(job), []).append(index)
    played = {own[0]: _as_played(jobs[own[0]]) for own in alike.values()}
    plays = {_play_key(each): each for each in played.values()}
    # The largest go first, so that all cores end at about one time.
    order = sorted(plays, key=lambda key: -plays[key].branches)
    rows = dict(zip(order, in_parallel(lambda key: _row(plays[key]), order), strict=True))

    def cost(indices: Sequence[int]) -> JobCost:
        job, swept = jobs[indices[0]], (overrides[index] for index in indices)
        common = [word for word in overrides[indices[0]] if word.partition("=")[0] in keys]
        for words in swept:
            common = [word for word in common if word in words]
        runs = sum(problems[jobs[index].dataset] * jobs[index].repeats for index in indices)
        row = rows[_play_key(played[indices[0]])]
        name, is_modelled = " ".join(common) or row.name, isinstance(job.method, Cpt | Parallel)
        return JobCost(name, row, runs, approximation(job), is_modelled)

    return [cost(indices) for indices in alike.values()]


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


def _row(job: Settings) -> Row:
    model = architecture_of(job.model)
    return row_for(job, model, forecast(within_context(job, model)))
