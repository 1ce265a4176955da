"""What each layout and extractor would cost, for a planned run or a finished one."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from statistics import fmean
from typing import NamedTuple

from cpt_sgl.blackboard.layouts import SHARING_LAYOUTS
from cpt_sgl.errors import CptError
from cpt_sgl.extensions.choices import Choice
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.forecast.caveats import sample_caveats
from cpt_sgl.forecast.context import within_context
from cpt_sgl.forecast.costs import Row, row_for, weighted_row
from cpt_sgl.forecast.forecast import Forecast, forecast, priced_method
from cpt_sgl.forecast.from_run import workload_of
from cpt_sgl.forecast.workers import in_parallel
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.search.extractors import EXTRACTORS
from cpt_sgl.settings import MethodSettings, Settings

# Of a finished run, results with about this many requests in all are played.
SAMPLE_REQUESTS = 1000


class _ResultCost(NamedTuple):
    """What is kept of each result, since the texts of a real study are gigabytes."""

    flops: float
    requests: int
    offset: int


def planned_costs(settings: Settings, model: Architecture) -> list[Row]:
    settings = within_context(settings.replace(method=priced_method(settings)), model)
    return in_parallel(lambda each: row_for(settings, model, forecast(each)), _variants(settings))


def finished_costs(
    run: RunReader, stored: Settings, settings: Settings, model: Architecture, requests: float
) -> tuple[list[Row], int, int]:
    """Prices a finished run under each layout and extractor.

    Returns the mean rows, how many results were played, and how many there are.

    `stored` are the run's own settings, and `settings` those to price it under. A sample is spread
    evenly over the run's costs, and scaled to the measured mean of all.
    """
    ran = stored.method
    found = sorted(
        _ResultCost(result.flops.exact.computed, result.usage.requests, offset)
        for offset, result in run.located_results()
    )
    if not found or not isinstance(ran, Cpt):
        raise CptError(f"{run.path} has no finished result of CPT, so no notes to price")
    if stored.early_stop != "never":
        raise CptError(f"{run.path} used early_stop, so it does not show its branches' lengths")
    # Each row is a job alone.
    settings = within_context(settings.replace(share_probe=False), model)
    each_requests = fmean(each.requests for each in found)
    count = int(min(len(found), max(1, requests / each_requests)))
    sample = [found[(2 * i + 1) * len(found) // (2 * count)] for i in range(count)]
    results = [run.result_at(each.offset) for each in sample]
    traces = [run.trace(result.id, result.repeat) for result in results]
    # To price more branches than the run had, each real branch stands for several.
    own = settings.replace(branches=min(settings.branches, stored.branches))
    weight = settings.branches / own.branches
    prompts = run.prompts()
    workloads = [
        workload_of(own, prompts, ran, *each) for each in zip(results, traces, strict=True)
    ]
    variants = [each.under(variant.method) for variant in _variants(settings) for each in workloads]
    rows = in_parallel(lambda each: row_for(settings, model, Forecast(each, weight)), variants)
    whole, played = (fmean(each.flops for each in part) for part in (found, sample))
    terms = [(whole / played / count, row) for row in rows]
    means = [weighted_row(terms[at : at + count]) for at in range(0, len(rows), count)]
    doubts = tuple(sample_caveats(results, traces, settings.max_tokens > stored.max_tokens))
    return [replace(row, warnings=doubts + row.warnings) for row in means], count, len(found)


def _variants(settings: Settings) -> list[Settings]:
    method, parallel = settings.method, MethodSettings(name="parallel")
    methods: list[MethodSettings] = []
    if isinstance(method, Cpt):
        layouts = _ours_and(method.layout, SHARING_LAYOUTS)
        extractors = _ours_and(method.extractor, EXTRACTORS)
        methods += [method.replace(layout=a, extractor=b) for a, b in product(layouts, extractors)]
    return [settings.replace(method=each) for each in (*methods, parallel)]


def _ours_and(chosen: Choice, ours: Iterable[str]) -> list[Choice]:
    choices: list[Choice] = list(ours)
    if chosen not in choices:
        choices.append(chosen)
    return choices
