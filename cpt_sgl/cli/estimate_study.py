"""`cpt estimate` for a whole sweep: its hours, what it can detect, and designs for a budget."""

import json
import math
import shlex
from argparse import Namespace
from collections.abc import Sequence

from cpt_sgl.cli import display
from cpt_sgl.cli.estimate_tables import (
    ASSUMED,
    MODELLED,
    WHOSE_RATE,
    figure,
    print_json,
    show_sweep,
    warn_of,
)
from cpt_sgl.config import compose, take_api_key
from cpt_sgl.config.sweep import lists_values
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.power import CORRELATION, POWER, Variances, chance_within, detectable
from cpt_sgl.forecast.designs import Design, best_designs
from cpt_sgl.forecast.pilot import Pilot
from cpt_sgl.forecast.sweep_costs import JobCost, Size, sweep_costs, sweep_jobs
from cpt_sgl.text import units

USUAL_GPU = "h100"
ASSUMED_VARIANCES = (
    "The variances are those of Qwen3-4B on contest problems, with an assumed correlation of "
    f"{CORRELATION} among a run's branches."
)


def estimate_study(options: Namespace) -> None:
    if options.hours is not None and not 0 < options.hours < math.inf:
        raise CptError(f"--hours needs a number of GPU-hours above 0, not {options.hours:g}")
    pilot = None if options.folder is None else Pilot.read(options.folder)
    words = _completed(take_api_key(options.overrides), pilot, options.hours is not None)
    config = compose(words, sweep=True, config_dir=options.config_dir)
    if "hardware" not in config and "hardware" not in map(_key_of, words):
        display.warn(f"No hardware was named, so these are hours on hardware={USUAL_GPU}.")
        config = compose(
            [*words, f"hardware={USUAL_GPU}"], sweep=True, config_dir=options.config_dir
        )
    jobs = sweep_jobs(config, options.config_dir)
    for warning in pilot.warnings if pilot else ():
        display.warn(warning)
    if pilot and (others := {j.settings.model.label for j in jobs} - {pilot.settings.model.label}):
        display.warn(
            f"The pilot ran {pilot.settings.model.label}, not {', '.join(sorted(others))}."
        )
    variances = pilot.variances if pilot else Variances()
    if options.hours is None:
        _show_costs(sweep_costs(jobs, pilot), variances, options.json, options.margin)
    else:
        designs = best_designs(jobs, options.hours, set(map(_key_of, words)), pilot)
        _show_designs(designs, words, options, variances)
    if not options.json:
        lengths = (
            f"Lengths are those of {options.folder}, and notes are assumed (the workload.* keys)."
        )
        display.say(f"{lengths} {pilot.basis}" if pilot else f"{ASSUMED} {ASSUMED_VARIANCES}")


def detection(size: Size, variances: Variances, margin: float) -> str:
    difference = detectable(variances, *size)
    design = _in_words(size)
    if difference is None:
        return f"{design} are too few to detect a difference in accuracy."
    return (
        f"{design} detect a difference of {100 * difference:.1f} points of Pass@1 between two "
        f"jobs, in {POWER:.0%} of studies. If two jobs are equally good, "
        f'{chance_within(margin / 100, variances, *size):.0%} of studies say "within the '
        f'margin" of {margin:g} points.'
    )


def _in_words(size: Size) -> str:
    problems, repeats = units.count(size.problems, "problem"), units.count(size.repeats, "repeat")
    return f"{problems} × {repeats} at K={size.branches}"


def _completed(overrides: Sequence[str], pilot: Pilot | None, has_budget: bool) -> list[str]:
    """Adds the pilot's model and the usual study, where the user named none."""
    keys, added = set(map(_key_of, overrides)), []
    if has_budget and "experiment" not in keys and not lists_values(overrides):
        added.append("experiment=compare")
    if pilot is not None and not keys & {"model", "model.path"}:
        added += [word for word in pilot.model_overrides() if _key_of(word) not in keys]
    return [*added, *overrides]


def _show_costs(
    jobs: Sequence[JobCost], variances: Variances, as_json: bool, margin: float
) -> None:
    warn_of([job.row for job in jobs])
    if not as_json:
        show_sweep(jobs)
        for size in sorted({size for job in jobs for size in job.sizes}):
            display.say(detection(size, variances, margin), "bold")
        if any(job.row.tokens_per_step > 1 for job in jobs):
            display.say(f"With drafts, {WHOSE_RATE}")
        return
    total = sum(job.gpu_hours for job in jobs)
    for job in jobs:
        difference = detectable(variances, *min(job.sizes))
        print_json(
            [job.row],
            job=job.name,
            problem_runs=job.problem_runs,
            job_gpu_hours=job.gpu_hours,
            sweep_gpu_hours=total,
            approximation=job.approximation,
            saved_gpu_hours=job.saved_gpu_hours,
            detectable_points=difference and 100 * difference,
            chance_within_the_margin=chance_within(margin / 100, variances, *min(job.sizes)),
        )


def _show_designs(
    designs: Sequence[Design], words: Sequence[str], options: Namespace, variances: Variances
) -> None:
    jobs = [job for design in designs for job in design.jobs]
    warn_of([job.row for job in jobs])
    for text in dict.fromkeys(job.approximation for job in jobs if job.approximation):
        display.warn(text)
    for design in designs:
        command, size = _command(design, words, options.config_dir), design.size
        chance = chance_within(options.margin / 100, variances, *size)
        if options.json:
            figures = {"gpu_hours": design.gpu_hours, "detectable_points": 100 * design.detectable}
            figures["chance_within_the_margin"] = chance
            print(json.dumps(size._asdict() | figures | {"command": command}))
            continue
        hours = f"{figure(design.gpu_hours)} GPU-hours"
        display.say(
            f"Detects {100 * design.detectable:.1f} points in {hours}: {_in_words(size)}",
            "bold",
        )
        display.say(
            f"  Equal jobs are within {options.margin:g} points in {chance:.0%} of studies."
        )
        print(f"  {display.printable(command)}\n")
    if not options.json:
        display.say(
            f"The points are the difference in Pass@1 between two jobs that {POWER:.0%} of studies "
            "would find. A smaller K is cheaper, but its branches have less to share, so the true "
            f"difference may be smaller too. {MODELLED}"
        )


def _command(design: Design, words: Sequence[str], config_dir: str | None) -> str:
    size = design.size
    chosen = {"branches": size.branches, "repeats": size.repeats, "concurrency": design.concurrency}
    if design.is_limited:
        chosen["dataset.limit"] = size.problems
    kept = [
        word
        for word in words
        if _key_of(word) not in chosen and not _key_of(word).startswith(("hardware", "workload"))
    ]
    flags = ["--config-dir", config_dir] if config_dir else []
    if lists_values(kept):
        flags.append("-m")
    sizes = [f"{key}={value}" for key, value in chosen.items()]
    folder = (
        [] if "output_dir" in map(_key_of, kept) else [f"output_dir=runs/study_k{size.branches}"]
    )
    return shlex.join(["cpt", "run", *flags, *kept, *sizes, *folder])


def _key_of(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]
