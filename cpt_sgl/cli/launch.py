"""Hands the jobs of `cpt run` to Hydra's launcher, which may run them in other processes."""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from pydantic import SecretStr

from cpt_sgl.cli import display
from cpt_sgl.cli.one_search import show_search
from cpt_sgl.config import Command, config_errors, override, validate
from cpt_sgl.config.loader import CONF_DIR, VERSION_BASE
from cpt_sgl.config.sweep import Sweep, in_its_folder, job_folder
from cpt_sgl.errors import CptError, ServerUnusableError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.problems.loading import load_problems
from cpt_sgl.runs.pace import Pace
from cpt_sgl.runs.runner import on_server, run
from cpt_sgl.runs.servers import Servers
from cpt_sgl.settings import Settings


def launch_jobs(sweep: Sweep, servers: Servers, pace: Pace | None) -> None:
    """Returns when all jobs have ended. Raises CptError if one has failed."""
    command, overrides, flags = sweep.command, list(sweep.command.overrides), []
    # A cluster's nodes see the sweep's folder, but not this machine's temporary one.
    shared = sweep.root.resolve() if sweep.is_multirun else None
    if shared is not None:
        flags.append("--multirun")
        overrides.insert(0, override("hydra.sweep.dir", str(sweep.root)))
        shared.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".errors-", dir=shared) as errors:
        job = _for_the_launcher(_Job(sweep.swept_keys, Path(errors)), sweep, servers, pace)
        call_hydra(replace(command, overrides=overrides), flags, job)
        # The last says most, since no job follows one that has lost the server.
        if failed := sorted(Path(errors).iterdir(), key=lambda file: int(file.name)):
            raise CptError(failed[-1].read_text(encoding="utf-8"))


def call_hydra(command: Command, flags: Sequence[str], job: Callable[[DictConfig], None]) -> None:
    @hydra.main(str(CONF_DIR), "config", version_base=VERSION_BASE)
    def app(config: DictConfig) -> None:
        job(config)

    folder = [] if command.config_dir is None else ["--config-dir", command.config_dir]
    # Hydra reads its arguments from sys.argv, and prints a traceback unless told to raise.
    sys.argv = ["cpt", "--config-name", command.name, *folder, *flags, *command.overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with config_errors():
        app()


@dataclass
class _Job:
    """Runs one job for Hydra. It is pickled for other processes, and there `servers` is None."""

    swept_keys: frozenset[str]
    # Where a job leaves its error. Raised, it would make Hydra print all the job's overrides too.
    errors: Path
    servers: Servers | None = None
    # Of a server that was launched for jobs in other processes.
    url: str | None = None
    key: SecretStr | None = None
    parallel_jobs: int = 1
    server_is_lost: bool = False
    # The whole sweep's, if one process runs all jobs.
    pace: Pace | None = None

    def __call__(self, config: DictConfig) -> None:
        if self.server_is_lost:
            return
        job = HydraConfig.get()
        name = job_folder(job.overrides.task, self.swept_keys)
        try:
            settings = in_its_folder(validate(config), name)
            server = settings.server
            if server.url is None and self.url is not None:
                server = server.replace(url=self.url, api_key=self.key)
            self._run(settings.replace(server=server), name)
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

    def _run(self, settings: Settings, name: str) -> None:
        if name:
            display.say(f"== {name}", "bold")
        folder = Path(settings.output_dir)
        problems = load_problems(settings.dataset)
        pace = self.pace or Pace.of([(settings, len(problems[: settings.dataset.limit]))])
        with Servers(folder) as own, display.Terminal(pace) as terminal:
            set_up = on_server(self.servers or own, self.parallel_jobs)
            summary = run(settings, problems, set_up, terminal, folder.parent if name else None)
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
        if settings.dataset.scorer and summary.metrics and summary.metrics.unscored:
            raise CptError(
                f"{summary.metrics.unscored} of {summary.planned} results have no score. Their "
                "texts are saved, and the same command scores them again."
            )


def _for_the_launcher(job: _Job, sweep: Sweep, servers: Servers, pace: Pace | None) -> _Job:
    """Tells the job which server to use, and with how many other jobs it shares that."""
    unserved = [each for each in sweep.jobs if each.server.url is None]
    plans = [servers.plan(each) for each in unserved]
    if sweep.launcher.endswith("BasicLauncher"):
        return replace(job, servers=servers, pace=pace)
    if not sweep.launcher.endswith("JoblibLauncher"):
        # On a cluster each job launches a server on its node, unless they are given one.
        return replace(job, parallel_jobs=1 if unserved else len(sweep.jobs))
    if any(plan != plans[0] for plan in plans):
        raise CptError("jobs that run side by side share one server: sweep one model at a time")
    workers = int(sweep.config.hydra.launcher.n_jobs)
    workers = workers if workers > 0 else (os.cpu_count() or 1) + 1 + workers
    job = replace(job, parallel_jobs=max(1, min(workers, len(sweep.jobs))))
    if unserved:
        with servers.connect(unserved[0], job.parallel_jobs) as connection:
            return replace(job, url=connection.url, key=connection.settings.api_key)
    return job
