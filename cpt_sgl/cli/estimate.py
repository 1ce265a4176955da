"""`cpt estimate`."""

import json
import math
from argparse import Namespace
from collections.abc import Sequence

from cpt_sgl import units
from cpt_sgl.cli import display
from cpt_sgl.config import load_settings, overridden
from cpt_sgl.cost.formulas import value_bytes
from cpt_sgl.errors import CptError
from cpt_sgl.model.architecture import Architecture, architecture_of
from cpt_sgl.runs.estimates import SAMPLE_REQUESTS, Row, cache_of, finished_costs, planned_costs
from cpt_sgl.runs.reader import find_runs
from cpt_sgl.settings import Settings


def main(options: Namespace) -> int:
    if options.folder is not None:
        return _from_folder(options)
    settings = load_settings(options.overrides)
    rows = planned_costs(settings, _model(settings))
    if options.json:
        _print_json(rows)
        return 0
    display.say(f"Modelled cost of one problem: {settings.model.path}, K={settings.branches}")
    _show(rows, settings)
    display.say(
        "Lengths and notes are assumed (the workload.* keys), not forecast for your model. After "
        "one real run, --from DIR uses its own."
    )
    if settings.early_stop != "never":
        display.say("This is without early_stop, whose saving depends on the answers.")
    if settings.method.name not in ("cpt", "parallel"):
        display.say(f"There is no model of {settings.method.name}; this is parallel sampling.")
    return 0


def _from_folder(options: Namespace) -> int:
    runs = [run for run in find_runs(options.folder) if run.settings().method.name == "cpt"]
    if not runs:
        raise CptError(f"{options.folder} holds no run of CPT, so no notes to price")
    for run in runs:
        settings = overridden(run.settings(), options.overrides)
        requests = math.inf if options.all else SAMPLE_REQUESTS / len(runs)
        rows, played, finished = finished_costs(run, settings, _model(settings), requests)
        if options.json:
            _print_json(rows, folder=str(run.path), played=played, results=finished)
            continue
        display.say(f"Modelled mean cost of a problem of {run.path}", "bold")
        _show(rows, settings)
        sample = f"{played} of its {finished} results, scaled to the mean of all (--all plays all)"
        display.say(
            f"From the lengths and notes of {sample if played < finished else 'all its results'}. "
            "Under another layout, branches might have written other things."
        )
    return 0


def _model(settings: Settings) -> Architecture:
    model = architecture_of(settings.model)
    for warning in model.warnings():
        display.warn(warning)
    if model.is_recurrent:
        display.warn("SGLang reuses less of a model with recurrent layers than this assumes.")
    return model


def _print_json(rows: Sequence[Row], **others: object) -> None:
    for row in rows:
        sizes = {"kv_tokens": row.kv_tokens, "kv_bytes": row.kv_bytes}
        print(json.dumps({"name": row.name, "flops": row.flops.model_dump(), **sizes, **others}))


def _show(rows: Sequence[Row], settings: Settings) -> None:
    table = display.table(
        "", "decode", "prefill", "extract", "total", "paper's", "KV tok.", "KV GiB"
    )
    table.columns[0].min_width, table.padding = 23, 0
    for row in rows:
        cost = row.flops.exact
        parts = (cost.decode, cost.prefill, cost.extraction, cost.computed)
        figures = map(units.scaled, (*parts, row.flops.paper.computed, row.kv_tokens))
        table.add_row(row.name + "*" * row.is_chosen, *figures, f"{row.kv_bytes / 2**30:.3g}")
    display.out.print(table)
    cache, place = cache_of(settings), "a cache that never evicts (server.kv_tokens sets a pool)"
    if cache.pool:
        host = f"a host cache of {cache.host:,}" if cache.host else "no host cache"
        place = f"a pool of {cache.pool:,} tokens and {host} (server.host_cache=N sets one)"
    bits = 8 * value_bytes(settings.server)
    display.say(
        f"* as configured. FLOPs by the exact formula, then their total by the paper's, on "
        f"{place}. KV is what would avoid all eviction, at {bits:g} bits."
    )
