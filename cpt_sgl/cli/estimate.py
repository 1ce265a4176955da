"""`cpt estimate`."""

import json
import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict

from hydra.types import RunMode

from cpt_sgl.cli import display
from cpt_sgl.cli.estimate_tables import show_rows, show_sweep
from cpt_sgl.config import compose, overridden, validate
from cpt_sgl.config.sweep import lists_values
from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.forecast.caveats import approximation
from cpt_sgl.forecast.costs import Row
from cpt_sgl.forecast.drafts import Drafts
from cpt_sgl.forecast.estimates import SAMPLE_REQUESTS, finished_costs, planned_costs
from cpt_sgl.forecast.sweep_costs import JobCost, sweep_costs
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.settings import MOST_DRAFTS, Settings

ASSUMED = (
    "Lengths and notes are assumed (the workload.* keys), not forecast for your model. After one "
    "real run, --from DIR uses its own."
)
WHOSE_RATE = (
    "workload.tokens_per_step is by default that of Qwen3-8B's traces, and gpt-oss gains far less. "
    "`cpt doctor` measures your model's."
)


def main(options: Namespace) -> int:
    config = compose(options.overrides, sweep=True, config_dir=options.config_dir)
    is_sweep = config.hydra.mode == RunMode.MULTIRUN or lists_values(options.overrides)
    # A list of GPUs is not in the sweep's own config.
    has_hardware = "hardware" in config or any(w.startswith("hardware=") for w in options.overrides)
    if is_sweep and has_hardware and options.folder is None:
        _sweep(sweep_costs(config, options.config_dir), options.json)
        return 0
    if lists_values(options.overrides):
        raise CptError("several values of a key need hardware=NAME, and do not go with --from")
    settings = validate(config)
    if options.folder is not None:
        _from_folder(options, settings)
        return 0
    model = architecture_of(settings.model)
    rows = planned_costs(settings, model)
    _warn(rows)
    if options.json:
        _print_json(rows, approximation=approximation(settings))
        return 0
    display.say(f"Modelled cost of one problem: {settings.model.label}, K={settings.branches}")
    show_rows(rows, settings, model)
    for text in filter(None, (_drafts_note(settings), ASSUMED, approximation(settings))):
        display.say(text)
    return 0


def _sweep(jobs: Sequence[JobCost], as_json: bool) -> None:
    _warn([job.row for job in jobs])
    if not as_json:
        show_sweep(jobs)
        if any(job.row.tokens_per_step > 1 for job in jobs):
            display.say(f"With drafts, {WHOSE_RATE}")
        display.say(ASSUMED)
        return
    total = sum(job.gpu_hours for job in jobs)
    for job in jobs:
        hours = {"job_gpu_hours": job.gpu_hours, "sweep_gpu_hours": total}
        sizes = {"job": job.name, "problem_runs": job.problem_runs, **hours}
        _print_json([job.row], **sizes, approximation=job.approximation)


def _from_folder(options: Namespace, given: Settings) -> None:
    found = ((run, run.settings()) for run in find_runs(options.folder))
    runs = [(run, stored) for run, stored in found if stored.method.name == "cpt"]
    if not runs:
        raise CptError(f"{options.folder} holds no run of CPT, so no notes to price")
    requests = math.inf if options.all else SAMPLE_REQUESTS / len(runs)
    for run, stored in runs:
        settings = _settings_to_price(run, stored, given, options.overrides)
        model = architecture_of(settings.model)
        rows, played, finished = finished_costs(run, stored, settings, model, requests)
        _warn(rows)
        if settings.branches != stored.branches:
            display.warn(
                f"The run had {stored.branches} branches. {settings.branches} are taken to have "
                "its lengths and to find no other notes, so the boards may be of another size."
            )
        if options.json:
            sizes = {"played": played, "results": finished}
            _print_json(rows, folder=str(run.path), **sizes, approximation=approximation(settings))
            continue
        display.say(f"Modelled mean cost of a problem of {run.path}", "bold")
        show_rows(rows, settings, model, finished)
        for note in filter(None, (_drafts_note(settings), approximation(settings))):
            display.say(note)
        sample = f"{played} of its {finished} results, scaled to the mean of all (--all plays all)"
        display.say(
            f"From the lengths and notes of {sample if played < finished else 'all its results'}. "
            "Under another layout, branches might have written other things."
        )


def _settings_to_price(
    run: RunReader, stored: Settings, given: Settings, overrides: Sequence[str]
) -> Settings:
    """Returns a run's settings with the user's overrides.

    They have the drafts of the server that it ran on, and the tokens a step that those gave.
    """
    summary = run.summary()
    ran = summary.environments[-1].drafts if summary.environments else 0
    measured = summary.metrics.tokens_per_step if summary.metrics else None
    if not stored.server.flags.get("speculative_algorithm"):
        stored = stored.replace(server=stored.server.replace(drafts=min(ran, MOST_DRAFTS)))
    settings = overridden(stored, given, overrides)
    if measured and given.workload.tokens_per_step is None and Drafts.of(settings).positions == ran:
        workload = settings.workload.replace(tokens_per_step=measured.mean)
        return settings.replace(workload=workload)
    return settings


def _drafts_note(settings: Settings) -> str | None:
    drafts = Drafts.of(settings)
    if drafts.positions == 1:
        return None
    note = f"With drafts, a step is taken to give {drafts.tokens_per_step:.2f} tokens"
    if settings.workload.tokens_per_step is not None:
        return f"{note}."
    return f"{note}: {WHOSE_RATE}"


def _warn(rows: Sequence[Row]) -> None:
    for warning in dict.fromkeys(warning for row in rows for warning in row.warnings):
        display.warn(warning)


def _print_json(rows: Sequence[Row], **others: object) -> None:
    for row in rows:
        line: dict[str, object] = {"name": row.name, "flops": row.flops.model_dump()}
        line |= {"kv_tokens": row.kv_tokens, "kv_bytes": row.kv_bytes}
        line |= {"kv_read_bytes": row.kv_read_bytes, "obstacle": row.obstacle}
        line |= {"pool_tokens": row.deployment.pool, "host_tokens": row.deployment.host}
        line |= {"tokens_per_step": row.tokens_per_step, "warnings": row.warnings}
        if row.seconds is not None:
            line["seconds"] = {"total": row.seconds.total, **asdict(row.seconds)}
            line["gpu_hours"] = row.gpu_hours
        print(json.dumps(line | others))
