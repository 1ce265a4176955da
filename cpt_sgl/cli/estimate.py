"""`cpt estimate`."""

import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from hydra.types import RunMode

from cpt_sgl.cli import display
from cpt_sgl.cli.estimate_study import detection, estimate_study
from cpt_sgl.cli.estimate_tables import ASSUMED, WHOSE_RATE, figure, print_json, show_rows, warn_of
from cpt_sgl.config import compose, overridden, validate
from cpt_sgl.config.sweep import lists_values
from cpt_sgl.errors import CptError
from cpt_sgl.folder.keys import by_key
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.forecast.caveats import approximation
from cpt_sgl.forecast.drafts import Drafts
from cpt_sgl.forecast.estimates import SAMPLE_REQUESTS, finished_costs, planned_costs
from cpt_sgl.forecast.pilot import Pilot
from cpt_sgl.forecast.sweep_costs import Size
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.problems.loading import count_problems
from cpt_sgl.settings import MOST_DRAFTS, Settings


def main(options: Namespace) -> int:
    config = compose(options.overrides, sweep=True, config_dir=options.config_dir)
    is_sweep = config.hydra.mode == RunMode.MULTIRUN or lists_values(options.overrides)
    # A list of GPUs is not in the sweep's own config.
    has_hardware = "hardware" in config or any(w.startswith("hardware=") for w in options.overrides)
    if options.hours is not None or (is_sweep and (has_hardware or options.folder is not None)):
        estimate_study(options)
        return 0
    if lists_values(options.overrides):
        raise CptError("several values of a key need hardware=NAME, such as hardware=h100")
    settings = validate(config)
    if options.folder is not None:
        _from_folder(options, settings)
        return 0
    model = architecture_of(settings.model)
    rows = planned_costs(settings, model)
    warn_of(rows)
    if options.json:
        print_json(rows, approximation=approximation(settings))
        return 0
    display.say(f"Modelled cost of one problem: {settings.model.label}, K={settings.branches}")
    show_rows(rows, settings, model)
    for text in filter(None, (_drafts_note(settings), ASSUMED, approximation(settings))):
        display.say(text)
    if is_sweep:
        display.say("With hardware=NAME, this gives the sweep's hours and what it can detect.")
    return 0


def _from_folder(options: Namespace, given: Settings) -> None:
    found = ((run, run.settings()) for run in find_runs(options.folder))
    runs = [(run, stored) for run, stored in found if stored.method.name == "cpt"]
    if not runs:
        raise CptError(f"{options.folder} holds no run of CPT, so no notes to price")
    requests = math.inf if options.all else SAMPLE_REQUESTS / len(runs)
    overrides = [*options.overrides, *_keys_of_the_experiment(options, given)]
    has_dataset = any(word.lstrip("+").startswith("dataset") for word in overrides)
    is_resized = has_dataset or any(word.lstrip("+").startswith("repeats") for word in overrides)
    planned: list[tuple[Size, float]] = []
    for run, stored in runs:
        settings = _settings_to_price(run, stored, given, overrides)
        model = architecture_of(settings.model)
        rows, played, finished = finished_costs(run, stored, settings, model, requests)
        warn_of(rows)
        if settings.branches != stored.branches:
            display.warn(
                f"The run had {stored.branches} branches. {settings.branches} are taken to have "
                "its lengths and to find no other notes, so the boards may be of another size."
            )
        sizes: dict[str, object] = {"played": played, "results": finished}
        if is_resized:
            problems = count_problems(settings.dataset) if has_dataset else len(run.problems())
            size = Size(problems, settings.branches, settings.repeats)
            sizes["problem_runs"] = count = size.problems * size.repeats
            planned.append((size, sum(count * row.gpu_hours for row in rows if row.is_chosen)))
        if options.json:
            print_json(rows, folder=str(run.path), **sizes, approximation=approximation(settings))
            continue
        display.say(f"Modelled mean cost of a problem of {run.path}", "bold")
        show_rows(rows, settings, model, None if is_resized else finished)
        for note in filter(None, (_drafts_note(settings), approximation(settings))):
            display.say(note)
        sample = f"{played} of its {finished} results, scaled to the mean of all (--all plays all)"
        display.say(
            f"From the lengths and notes of {sample if played < finished else 'all its results'}. "
            "Under another layout, branches might have written other things."
        )
    if planned and not options.json:
        _show_study(planned, options.folder, options.margin)


def _keys_of_the_experiment(options: Namespace, given: Settings) -> list[str]:
    """Returns the keys that the named experiment changes."""
    by_name = {word.lstrip("+").partition("=")[0]: word for word in options.overrides}
    if "experiment" not in by_name:
        return []
    # Plain values are left out, since they may be for keys that only the experiment has.
    groups = [
        by_name[n] for n in ("model", "method", "dataset", "hydra.searchpath") if n in by_name
    ]
    plain = by_key(validate(compose(groups, config_dir=options.config_dir)))
    keys = [key for key, value in by_key(given).items() if plain.get(key) != value]
    # Another dataset replaces the run's as a whole, with its file.
    return [*keys, "dataset"] if "dataset.name" in keys else keys


def _show_study(planned: Sequence[tuple[Size, float]], folder: Path, margin: float) -> None:
    """Prints the hours of a pilot's runs of CPT at the size that the user named."""
    runs = sum(size.problems * size.repeats for size, _ in planned)
    hours = sum(hours for _, hours in planned)
    cost = f", {figure(hours)} GPU-hours" if hours else ""
    display.say(f"At the size that you named: {runs:,} problem runs of CPT{cost}.", "bold")
    try:
        pilot = Pilot.read(folder)
    except CptError as error:
        display.warn(f"What that can detect is unknown, since {error}.")
        return
    for size in sorted({size for size, _ in planned}):
        display.say(detection(size, pilot.variances, margin))
    display.say(pilot.basis)
    for warning in pilot.warnings:
        display.warn(warning)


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
