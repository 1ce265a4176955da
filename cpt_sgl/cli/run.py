"""`cpt run`: a Hydra app whose jobs are checked first and share one server."""

import os
from argparse import Namespace
from pathlib import Path

from cpt_sgl.cli import display
from cpt_sgl.cli.launch import call_hydra, launch_jobs
from cpt_sgl.config import Command, compose, take_api_key
from cpt_sgl.config.sweep import Sweep, plan_sweep
from cpt_sgl.config.texts import as_typed
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.scorer import Scorer
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.problems.loading import load_problems
from cpt_sgl.runs.pace import Pace
from cpt_sgl.runs.probe_plan import describe_sharing
from cpt_sgl.runs.servers import Servers


def main(options: Namespace) -> int:
    overrides = as_typed(take_api_key(options.overrides))
    command = Command(overrides, options.config_name, options.config_dir)
    if command.config_dir is not None and not Path(command.config_dir).is_dir():
        raise CptError(f"--config-dir: there is no folder {command.config_dir}")
    if options.cfg:
        _show_config(command, options)
        return 0

    sweep, pace = plan_sweep(command, multirun=options.multirun), None
    if sweep.is_multirun:
        pace = _pace(sweep)
        display.say(f"This sweep has {pace.size()}.")
    if sweep.swept_keys:
        for line in describe_sharing(sweep.jobs):
            display.say(line)
    elif sweep.jobs[0].share_probe:
        display.warn("share_probe has no effect, since this is no sweep.")
    with Servers(sweep.root, sweep.jobs) as servers:
        launch_jobs(sweep, servers, pace)

    if len(sweep.jobs) > 1:
        runs = [RunReader(Path(job.output_dir)) for job in sweep.jobs]
        display.show_comparison([run for run in runs if run.exists()])
    if options.report:
        from cpt_sgl.cli.report import report

        display.say(f"Report: {report([sweep.root])}")
    return 0


def _show_config(command: Command, options: Namespace) -> None:
    # Hydra would show a config with misplaced keys without a word.
    compose(command.overrides, sweep=True, name=command.name, config_dir=command.config_dir)
    flags = ["--cfg", options.cfg]
    if options.resolve:
        flags.append("--resolve")
    if options.package:
        flags += ["--package", options.package]
    for name in ("CPT_API_KEY", "CPT_SERVER_KEY"):
        os.environ.pop(name, None)  # --resolve would print it.
    call_hydra(command, flags, job=lambda config: None)


def _pace(sweep: Sweep) -> Pace:
    """Reads every dataset, so that a bad one stops the sweep before its first job."""
    datasets = {job.dataset for job in sweep.jobs}
    for path in filter(None, {dataset.scorer for dataset in datasets}):
        Scorer.load(path)
    sizes = {each: len(load_problems(each, lambda _: None)[: each.limit]) for each in datasets}
    return Pace.of([(job, sizes[job.dataset]) for job in sweep.jobs])
