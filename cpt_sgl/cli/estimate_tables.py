"""What `cpt estimate` shows on a terminal."""

import json
from collections.abc import Sequence
from dataclasses import asdict, astuple

from rich.table import Table

from cpt_sgl.cli import display
from cpt_sgl.cost.formulas import value_bytes
from cpt_sgl.forecast.costs import Row
from cpt_sgl.forecast.machine import server_of
from cpt_sgl.forecast.sweep_costs import JobCost
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.settings import HardwareSettings, Settings
from cpt_sgl.text import units

ASSUMED = (
    "Lengths and notes are assumed (the workload.* keys), not forecast for your model. After one "
    "real run, --from DIR uses its own."
)
WHOSE_RATE = (
    "workload.tokens_per_step is by default that of Qwen3-8B's traces, and gpt-oss gains far less. "
    "`cpt doctor` measures your model's."
)
MODELLED = "Every second is modelled from the GPU's rates; none was measured."


def show_rows(
    rows: Sequence[Row], settings: Settings, model: Architecture, results: int | None = None
) -> None:
    """Prints the estimate's tables. `results` is the number of results in a finished run."""
    table = _table("decode", "prefill", "extract", "total", "paper's", "KV tok.", "KV GiB")
    for row in rows:
        cost = row.flops.exact
        parts = (cost.decode, cost.prefill, cost.extraction, cost.computed)
        figures = map(units.scaled, (*parts, row.flops.paper.computed, row.kv_tokens))
        table.add_row(_label(row), *figures, f"{row.kv_bytes / 2**30:.3g}")
    display.out.print(table)
    bits = 8 * value_bytes(server_of(settings, model))
    display.say(
        f"* as configured. FLOPs by the exact formula, then their total by the paper's, on "
        f"{_place(rows, settings)}. KV is what would avoid all eviction, at {bits:g} bits."
    )
    if settings.hardware is None:
        display.say(
            "Fewer FLOPs need not be less time: hardware=h100, or another GPU, adds seconds."
        )
    else:
        _show_seconds(rows, settings.hardware, settings.concurrency, results)
    _show_obstacles(rows)


def show_sweep(jobs: Sequence[JobCost]) -> None:
    table = display.table("job", "problem runs", "FLOPs each", "seconds each", "GPU-hours")
    for job in jobs:
        row, name = job.row, job.name
        if job.approximation:
            name += "~"
        if row.obstacle:
            name += "!"
        each = (units.scaled(row.flops.exact.computed), figure(_total(row)))
        table.add_row(display.plain(name), f"{job.problem_runs:,}", *each, figure(job.gpu_hours))
    display.out.print(table)
    runs, hours = sum(job.problem_runs for job in jobs), sum(job.gpu_hours for job in jobs)
    display.say(f"The whole sweep: {runs:,} problem runs, {figure(hours)} GPU-hours.", "bold")
    if saved := sum(job.saved_gpu_hours for job in jobs):
        display.say(f"That is with shared probes, which save {figure(saved)} GPU-hours.")
    if possible := [job for job in jobs if job.is_modelled and not job.row.obstacle]:
        fastest = min(possible, key=lambda job: _total(job.row))
        display.say(f"Fastest for each problem: {fastest.name}.")
    display.say(MODELLED)
    for text in dict.fromkeys(job.approximation for job in jobs if job.approximation):
        display.say(f"~ {text}")
    _show_obstacles([job.row for job in jobs])


def warn_of(rows: Sequence[Row]) -> None:
    for warning in dict.fromkeys(warning for row in rows for warning in row.warnings):
        display.warn(warning)


def print_json(rows: Sequence[Row], **others: object) -> None:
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


def _show_seconds(
    rows: Sequence[Row], hardware: HardwareSettings, concurrency: int, results: int | None
) -> None:
    display.say(f"\nModelled seconds a problem on {rows[0].gpus} × {hardware.name}", "bold")
    table = _table("KV read", "KV reads", "steps", "prefill", "host", "total", "GPU-h")
    for row in rows:
        parts = (*astuple(row.seconds), _total(row), row.gpu_hours) if row.seconds else ()
        table.add_row(_label(row), units.size(row.kv_read_bytes), *map(figure, parts))
    display.out.print(table)
    possible = sorted((row for row in rows if not row.obstacle), key=_total)
    sharing = [row for row in possible if row.name != "parallel"]
    if possible:
        _show_fastest("Fastest", possible[0])
    if sharing and sharing[0] is not possible[0]:
        _show_fastest("Fastest with a blackboard", sharing[0])
    for row in rows:
        if row.is_chosen and results:
            hours = figure(row.gpu_hours * results)
            display.say(f"The run's {units.count(results, 'result')}: {hours} GPU-hours.")
    if concurrency > 1:
        display.say(
            f"This is the run's time over its problems. With {concurrency} at once, each of them "
            f"lasts {concurrency} times as long."
        )
    display.say(MODELLED)


def _show_fastest(title: str, row: Row) -> None:
    display.say(f"{title}: {row.name}, {units.seconds(_total(row))}", "bold")


def _show_obstacles(rows: Sequence[Row]) -> None:
    for obstacle in dict.fromkeys(row.obstacle for row in rows if row.obstacle):
        display.say(f"! would fail: {obstacle}.", "yellow")


def _place(rows: Sequence[Row], settings: Settings) -> str:
    pool, host = rows[0].deployment.pool, max(row.deployment.host for row in rows)
    if pool is None:
        return "a cache that never evicts (server.kv_tokens sets a KV pool)"
    size, key = f"a host cache of {host:,}", "server.host_cache=N sets one"
    if settings.hardware is not None and settings.server.host_cache == "auto":
        size = f"a host cache of up to {host:,}"
        key = f"from hardware.main_memory_gb={settings.hardware.main_memory_gb:g}"
    return f"a KV pool of {pool:,} tokens and {size if host else 'no host cache'} ({key})"


def _table(*columns: str) -> Table:
    table = display.table("", *columns)
    table.columns[0].min_width, table.padding = 23, 0
    return table


def _label(row: Row) -> str:
    label = row.name
    if row.is_chosen:
        label += "*"
    if row.obstacle:
        label += "!"
    return label


def _total(row: Row) -> float:
    return row.seconds.total if row.seconds else 0


def figure(value: float) -> str:
    if value >= 10:
        return f"{value:,.0f}"
    return f"{value:.2g}" if value >= 0.01 else f"{value:.3f}"
