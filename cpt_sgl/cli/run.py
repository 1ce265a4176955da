"""`cpt run`: a Hydra app whose jobs are checked first and share one server."""

import os
import sys
from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig

from cpt_sgl.cli import display
from cpt_sgl.cli.one_search import show_search
from cpt_sgl.config import CONF_DIR, compose, config_errors, override, take_api_key, validate
from cpt_sgl.config.sweep import Sweep, job_folder, plan_sweep
from cpt_sgl.errors import CptError, ServerUnusableError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.folder.resume import as_begun, newer_keys
from cpt_sgl.problems.loading import load_problems
from cpt_sgl.runs.pace import Pace
from cpt_sgl.runs.runner import on_server, run
from cpt_sgl.runs.servers import Servers
from cpt_sgl.settings import Settings


class _IncompleteError(CptError):
    """Hydra goes on with a sweep's other jobs, and raises this at the end."""


@dataclass
class _Task:
    """Pickled for launchers that use other processes, where `servers` is None."""

    swept_keys: frozenset[str]
    # By a job's folder, which is read once.
    newer: dict[str, list[str]]
    servers: Servers | None = None
    url: str | None = None
    parallel_jobs: int = 1
    fatal: CptError | None = None
    # Of the whole sweep, where one process runs it. Otherwise each job has its own.
    pace: Pace | None = None

    def __call__(self, config: DictConfig) -> None:
        if self.fatal is not None:
            raise self.fatal
        settings = validate(config)
        name = job_folder(HydraConfig.get().overrides.task, self.swept_keys)
        folder = Path(settings.output_dir).expanduser() / name
        server = settings.server.replace(url=settings.server.url or self.url)
        settings = as_begun(
            settings.replace(output_dir=str(folder), server=server), self.newer.get(name, [])
        )
        if name:
            display.say(f"== {name}", "bold")
        try:
            self._run(settings, folder)
        except CptError as error:
            self.fatal = error if isinstance(error, ServerUnusableError) else None
            if name and self.fatal is None:
                print(f"error in {name}: {error}", file=sys.stderr)
                raise _IncompleteError("not every job of the sweep is complete") from None
            raise

    def _run(self, settings: Settings, folder: Path) -> None:
        problems = load_problems(settings.dataset)
        pace = self.pace or Pace.of([(settings, len(problems[: settings.dataset.limit]))])
        with Servers(folder) as own, display.Terminal(pace) as terminal:
            set_up = on_server(self.servers or own, self.parallel_jobs)
            summary = run(settings, problems, set_up, terminal)
        is_single = summary.planned == 1
        if is_single:
            show_search(RunReader(folder))
        elif summary.metrics is not None:
            display.show_metrics(summary.metrics)
        # A sweep ends with its jobs' costs side by side.
        if not (is_single and self.swept_keys):
            display.show_costs(RunReader(folder).results())
        display.show_ending(settings, summary)
        if summary.failures:
            raise _IncompleteError(f"{len(summary.failures)} of {summary.planned} problems failed")


def main(options: Namespace) -> int:
    overrides = take_api_key(options.overrides)
    flags = ["--config-name", options.config_name]
    if options.config_dir is not None:
        if not Path(options.config_dir).is_dir():
            raise CptError(f"--config-dir: there is no folder {options.config_dir}")
        flags += ["--config-dir", options.config_dir]
    if options.cfg:
        # Hydra would show a config with misplaced keys without a word.
        compose(overrides, sweep=True, name=options.config_name, config_dir=options.config_dir)
        flags += ["--cfg", options.cfg, *["--resolve"] * options.resolve]
        flags += ["--package", options.package] if options.package else []
        os.environ.pop("CPT_API_KEY", None)  # --resolve would print it.
        _hydra(_Task(frozenset(), {}), flags, overrides)
        return 0
    sweep = plan_sweep(
        overrides,
        multirun=options.multirun,
        name=options.config_name,
        config_dir=options.config_dir,
    )
    with config_errors():
        root = Path(str(sweep.config.output_dir)).expanduser()
    if not any(word.lstrip("+").startswith("output_dir=") for word in overrides):
        # Every job must see the one time stamp.
        overrides.append(override("output_dir", str(root)))
    pace, folders = None, [root / name for name in sweep.folders]
    newer = {name: newer_keys(root / name) for name in sweep.folders}
    if sweep.is_multirun:
        flags.append("--multirun")
        overrides.insert(0, override("hydra.sweep.dir", str(root)))
        pace = _pace(sweep, root, newer)
        display.say(f"This sweep has {pace.size()}.")
    with Servers(root, sweep.jobs) as servers:
        _hydra(_task(sweep, servers, pace, newer), flags, overrides)
    if len(folders) > 1:
        display.show_comparison([run for run in map(RunReader, folders) if run.exists()])
    if options.report:
        from cpt_sgl.cli.report import report

        display.say(f"Report: {report([root])}")
    return 0


def _pace(sweep: Sweep, root: Path, newer: dict[str, list[str]]) -> Pace:
    """Reads every dataset, so that a bad one stops the sweep before its first job."""
    jobs = [
        as_begun(job.replace(output_dir=str(root / name)), newer[name])
        for job, name in zip(sweep.jobs, sweep.folders, strict=True)
    ]
    datasets = {job.dataset for job in jobs}
    sizes = {each: len(load_problems(each, lambda _: None)[: each.limit]) for each in datasets}
    return Pace.of([(job, sizes[job.dataset]) for job in jobs])


def _task(sweep: Sweep, servers: Servers, pace: Pace | None, newer: dict[str, list[str]]) -> _Task:
    task = _Task(sweep.swept_keys, newer)
    unserved = [job for job in sweep.jobs if job.server.url is None]
    plans = [servers.plan(job) for job in unserved]
    if sweep.launcher.endswith("BasicLauncher"):
        return replace(task, servers=servers, pace=pace)
    if not sweep.launcher.endswith("JoblibLauncher"):
        # On a cluster each job launches a server on its own node, unless they are given one.
        return replace(task, parallel_jobs=1 if unserved else len(sweep.jobs))
    if any(plan != plans[0] for plan in plans):
        raise CptError("jobs that run side by side share one server: sweep one model at a time")
    workers = int(sweep.config.hydra.launcher.n_jobs)
    workers = workers if workers > 0 else (os.cpu_count() or 1) + 1 + workers
    task.parallel_jobs = max(1, min(workers, len(sweep.jobs)))
    if unserved:
        with servers.connect(unserved[0], task.parallel_jobs) as connection:
            task.url = connection.url
    return task


def _hydra(task: _Task, flags: list[str], overrides: list[str]) -> None:
    @hydra.main(str(CONF_DIR), "config", version_base="1.3")
    def app(config: DictConfig) -> None:
        task(config)

    # Hydra reads its arguments from sys.argv, and prints a traceback unless told to raise.
    sys.argv = ["cpt", *flags, *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    quiet = property(_value_or_error, JobReturn.return_value.fset)  # type: ignore[attr-defined]
    with config_errors(), patch.object(JobReturn, "return_value", quiet):
        app()


def _value_or_error(job: JobReturn) -> object:
    """Hydra's own prints "Error executing job" and all overrides above our message."""
    if job.status == JobStatus.FAILED:
        raise job._return_value
    return job._return_value
