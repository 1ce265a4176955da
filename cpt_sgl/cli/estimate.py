"""`cpt estimate`."""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import get_args

from cpt_sgl import units
from cpt_sgl.cli import display
from cpt_sgl.config import load_settings
from cpt_sgl.cost.estimate import Forecast, dimensions_of, forecast, forecast_parallel
from cpt_sgl.cost.flops import price
from cpt_sgl.settings import CptSettings, ExtractorName, LayoutName, Settings


def main(options: Namespace) -> int:
    settings = load_settings(options.overrides)
    dimensions = dimensions_of(settings.model)
    table = display.table(
        "", "decode", "prefill", "extract", "total", "exact", "KV tokens", "KV GiB"
    )
    table.columns[0].no_wrap, table.padding = True, 0
    for name, is_chosen, plan in _plans(settings):
        flops = price(plan.requests, dimensions, "parallel" if name == "parallel" else "cpt")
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
        if settings.method.name in ("deepconf", "leap"):
            display.say(f"There is no model of {settings.method.name}; this is parallel sampling.")
    return 0


def _plans(settings: Settings) -> Iterator[tuple[str, bool, Forecast]]:
    method = settings.method
    if isinstance(method, CptSettings):
        for layout in get_args(LayoutName):
            for extractor in get_args(ExtractorName):
                variant = method.replace(layout=layout, extractor=extractor)
                plan = forecast(settings.replace(method=variant))
                yield f"{layout} + {extractor}", variant == method, plan
    yield "parallel", method.name == "parallel", forecast_parallel(settings)
