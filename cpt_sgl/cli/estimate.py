"""`cpt estimate`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from itertools import product

from cpt_sgl import units
from cpt_sgl.blackboard.layouts import LAYOUTS
from cpt_sgl.cli import display
from cpt_sgl.config import load_settings
from cpt_sgl.cost.flops import price
from cpt_sgl.cost.formulas import dimensions_of
from cpt_sgl.forecast.forecast import Cache, Forecast, forecast
from cpt_sgl.methods.cpt.extractors import EXTRACTORS
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.settings import MethodSettings, Settings


def main(options: Namespace) -> int:
    settings = load_settings(options.overrides)
    dimensions = dimensions_of(settings.model)
    table = display.table(
        "", "decode", "prefill", "extract", "total", "exact", "KV tokens", "KV GiB"
    )
    table.columns[0].no_wrap, table.padding = True, 0
    for name, is_chosen, plan in _plans(settings):
        flops = price(plan.replay(Cache())[0], dimensions, plan.estimator)
        paper, tokens = flops.paper, plan.peak_kv_tokens
        size = dimensions.kv_bytes(tokens)
        if options.json:
            row = {"name": name, "flops": flops.model_dump(), "kv_tokens": tokens, "kv_bytes": size}
            print(json.dumps(row))
        parts = (paper.decode, paper.prefill, paper.extraction, paper.computed)
        figures = map(units.scaled, (*parts, flops.exact.computed, tokens))
        table.add_row(name + "*" * is_chosen, *figures, f"{size / 2**30:.3g}")
    if not options.json:
        display.say(f"Modelled cost of one problem: {settings.model.path}, K={settings.branches}")
        display.out.print(table)
        display.say(
            "* as configured. FLOPs by the paper's formula, then the total by the exact one, on a "
            "cache that never evicts. KV is the peak, at 16 bits. The workload.* keys set the "
            "assumed lengths."
        )
        if settings.method.name not in ("cpt", "parallel"):
            display.say(f"There is no model of {settings.method.name}; this is parallel sampling.")
    return 0


def _plans(settings: Settings) -> Iterator[tuple[str, bool, Forecast]]:
    method = settings.method
    if isinstance(method, Cpt):
        layouts = [*LAYOUTS, *[method.layout] * (method.layout not in list(LAYOUTS))]
        extractors = [*EXTRACTORS, *[method.extractor] * (method.extractor not in list(EXTRACTORS))]
        for layout, extractor in product(layouts, extractors):
            each = method.replace(layout=layout, extractor=extractor)
            yield each.variant, each == method, forecast(settings.replace(method=each))
    parallel = settings.replace(method=MethodSettings(name="parallel"))
    yield "parallel", method.name == "parallel", forecast(parallel)
