"""`cpt run`: a Hydra app whose jobs are checked first and share one server."""

import os
import sys
from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from pydantic import JsonValue

from cpt_sgl.cli import display
from cpt_sgl.cli.one_search import show_search
from cpt_sgl.config import compose, config_errors, override, take_api_key, validate
from cpt_sgl.config.loader import CONF_DIR, VERSION_BASE
from cpt_sgl.config.sweep import Sweep, job_folder, plan_sweep
from cpt_sgl.config.texts import as_typed
from cpt_sgl.errors import CptError, ServerUnusableError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.folder.resume import as_begun, earlier_values
from cpt_sgl.problems.loading import load_problems
from cpt_sgl.runs.pace import Pace
from cpt_sgl.runs.runner import on_server, run
from cpt_sgl.runs.servers import Servers
from cpt_sgl.settings import Settings

# By a job's folder, which is read once.
_EarlierValues = dict[str, dict[str, JsonValue]]


@dataclass
class _Task:
    """Runs one job for Hydra. It is pickled for other processes, and there `servers` is None."""

    swept_keys: frozenset[str]
    earlier: _EarlierValues
    # Where a job leaves its error. Raised, it would make Hydra print all the job's overrides too.
    errors: Path = Path()
    servers: Servers | None = None
    url: str | None = None
    parallel_jobs: int = 1
    server_is_lost: bool = False
    # Of the whole sweep, where one process runs it. Otherwise each job has its own.
    pace: Pace | None = None

    def __call__(self, config: DictConfig) -> None:
        if self.server_is_lost:
            return
        job = HydraConfig.get()
        name = job_folder(job.overrides.task, self.swept_keys)
        try:
            self._run(self._settings(config, name), name)
        except (CptError, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            self.server_is_lost = isinstance(error, ServerUnusableError)
            message = str(error)
            if name and not self.server_is_lost:
                print(f"error in {name}: {error}", file=sys.stderr)
                message = "not every job of the sweep is complete"
            number = OmegaConf.select(job.job, "num", default=0)  # type: ignore[arg-type]
            (self.errors / str(number)).write_bytes(message.encode(errors="backslashreplace"))

    def _settings(self, config: DictConfig, name: str) -> Settings:
        settings = validate(config)
        folder = Path(settings.output_dir).expanduser() / name
        server = settings.server.replace(url=settings.server.url or self.url)
        settings = settings.replace(output_dir=str(folder), server=server)
        return as_begun(settings, self.earlier.get(name, {}))

    def _run(self, settings: Settings, name: str) -> None:
        if name:
            display.say(f"== {name}", "bold")
        folder = Path(settings.output_dir)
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
            raise CptError(f"{len(summary.failures)} of {summary.planned} problems failed")


def main(options: Namespace) -> int:
    overrides = as_typed(take_api_key(options.overrides))
    flags = ["--config-name", options.config_name]
    if options.config_dir is not None:
        if not Path(options.config_dir).is_dir():
            raise CptError(f"--config-dir: there is no folder {options.config_dir}")
        flags += ["--config-dir", options.config_dir]
    if options.cfg:
        # Hydra would show a config with misplaced keys without a word.
        compose(overrides, sweep=True, name=options.config_name, config_dir=options.config_dir)
        flags += ["--cfg", options.cfg]
        if options.resolve:
            flags.append("--resolve")
        if options.package:
            flags += ["--package", options.package]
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
    earlier = {name: earlier_values(root / name) for name in sweep.folders}
    if sweep.is_multirun:
        flags.append("--multirun")
        overrides.insert(0, override("hydra.sweep.dir", str(root)))
        pace = _pace(sweep, root, earlier)
        display.say(f"This sweep has {pace.size()}.")
        root.mkdir(parents=True, exist_ok=True)
    # A cluster's nodes see the sweep's folder, but not this machine's temporary one.
    shared = root.resolve() if sweep.is_multirun else None
    with (
        Servers(root, sweep.jobs) as servers,
        TemporaryDirectory(prefix=".errors-", dir=shared) as errors,
    ):
        _hydra(replace(_task(sweep, servers, pace, earlier), errors=Path(errors)), flags, overrides)
        # The last says most, since no job follows one that has lost the server.
        if failed := sorted(Path(errors).iterdir(), key=lambda file: int(file.name)):
            raise CptError(failed[-1].read_text(encoding="utf-8"))
    if len(folders) > 1:
        display.show_comparison([run for run in map(RunReader, folders) if run.exists()])
    if options.report:
        from cpt_sgl.cli.report import report

        display.say(f"Report: {report([root])}")
    return 0


def _pace(sweep: Sweep, root: Path, earlier: _EarlierValues) -> Pace:
    """Reads every dataset, so that a bad one stops the sweep before its first job."""
    jobs = [
        as_begun(job.replace(output_dir=str(root / name)), earlier[name])
        for job, name in zip(sweep.jobs, sweep.folders, strict=True)
    ]
    datasets = {job.dataset for job in jobs}
    sizes = {each: len(load_problems(each, lambda _: None)[: each.limit]) for each in datasets}
    return Pace.of([(job, sizes[job.dataset]) for job in jobs])


def _task(sweep: Sweep, servers: Servers, pace: Pace | None, earlier: _EarlierValues) -> _Task:
    task = _Task(sweep.swept_keys, earlier)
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
    @hydra.main(str(CONF_DIR), "config", version_base=VERSION_BASE)
    def app(config: DictConfig) -> None:
        task(config)

    # Hydra reads its arguments from sys.argv, and prints a traceback unless told to raise.
    sys.argv = ["cpt", *flags, *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with config_errors():
        app()
