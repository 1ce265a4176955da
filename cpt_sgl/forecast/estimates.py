"""What each layout and extractor would cost, for a planned run or a finished one."""

from itertools import product

from cpt_sgl.blackboard.layouts import LAYOUTS
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.metrics import Score
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.forecast.costs import Row, in_parallel, row_for
from cpt_sgl.forecast.forecast import Forecast, forecast
from cpt_sgl.forecast.from_run import workload_of
from cpt_sgl.methods.cpt.extractors import EXTRACTORS
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.settings import MethodSettings, Settings

# Of a finished run, results with about this many requests in all are played.
SAMPLE_REQUESTS = 1000


def planned_costs(settings: Settings, model: Architecture) -> list[Row]:
    return _rows(settings, model, [[forecast(each)] for each in _variants(settings)], 1)


def finished_costs(
    run: RunReader, settings: Settings, model: Architecture, requests: float
) -> tuple[list[Row], int, int]:
    """Means per result, how many results were played, and how many there are.

    A sample is spread evenly over the run's costs, and scaled to the measured mean of all.
    """
    ran = run.settings().method
    found = [(Score.of(result), offset) for offset, result in run.located_results()]
    if not found or not isinstance(ran, Cpt):
        raise CptError(f"{run.path} has no finished result of CPT, so no notes to price")
    if run.settings().early_stop != "never":
        raise CptError(f"{run.path} used early_stop, so it does not show its branches' lengths")
    found.sort(key=lambda each: each[0].computed_flops or 0)
    each_requests = sum(s.usage.requests for s, _ in found if s.usage) / len(found)
    count = int(min(len(found), max(1, requests / each_requests)))
    sample = [found[(2 * i + 1) * len(found) // (2 * count)] for i in range(count)]
    results = [run.result_at(offset) for _, offset in sample]
    played = [(result, run.trace(result.id, result.repeat)) for result in results]
    forecasts = [
        [Forecast(workload_of(variant, ran, *each)) for each in played]
        for variant in _variants(settings)
    ]
    means = [sum(s.computed_flops or 0 for s, _ in part) / len(part) for part in (found, sample)]
    return _rows(settings, model, forecasts, means[0] / means[1]), count, len(found)


def _variants(settings: Settings) -> list[Settings]:
    method, parallel = settings.method, MethodSettings(name="parallel")
    methods: list[MethodSettings] = []
    if isinstance(method, Cpt):
        layouts = [*LAYOUTS, *[method.layout] * (method.layout not in list(LAYOUTS))]
        extractors = [*EXTRACTORS, *[method.extractor] * (method.extractor not in list(EXTRACTORS))]
        methods += [method.replace(layout=a, extractor=b) for a, b in product(layouts, extractors)]
    return [settings.replace(method=each) for each in (*methods, parallel)]


def _rows(
    settings: Settings, model: Architecture, forecasts: list[list[Forecast]], scale: float
) -> list[Row]:
    return in_parallel(lambda plans: row_for(settings, model, plans, scale), forecasts)
