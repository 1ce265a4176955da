"""FLOPs of each layout and extractor on the reference workload, from the real server's counts."""

import sys
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from cpt_sgl.blackboard.layouts import SHARING_LAYOUTS
from cpt_sgl.config import load_settings, override
from cpt_sgl.cost.flops import price
from cpt_sgl.forecast.forecast import Cache, Forecast
from cpt_sgl.forecast.workload import Workload
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.records import Priced, Result, Trace
from cpt_sgl.report.figures import CostBar, stacked_costs
from cpt_sgl.search.extractors import EXTRACTORS
from experiments.support.harness import Findings, Served, arguments, serve, use_one_thread
from experiments.support.tiny import CHATML, CONTROLS, save_model
from experiments.support.workload import VARIANTS, play, replicas_of

YARDSTICK = "per_branch + transcript"
HEADLINE = (YARDSTICK, "prefix + fork", "hybrid + cue", "splice + cue")
EVERY = [" + ".join(pair) for pair in product(SHARING_LAYOUTS, EXTRACTORS)]
PETA = 1e15
# Large enough that nothing is evicted while it is still needed, at any factor from 8.
ROOMY_POOL = 1_500_000


@dataclass(frozen=True)
class Measurement:
    """Priced for Qwen3-4B. The targets are set on the paper's formula, which `flops` has."""

    flops: Priced
    exact: Priced
    estimated: float
    result: Result
    trace: Trace

    @property
    def error(self) -> float:
        return self.estimated / self.flops.computed - 1

    def cells(self, yardstick: "Measurement") -> list[str]:
        own, paper = self.exact, self.flops.computed
        parts = (own.decode, own.prefill, own.extraction, own.computed)
        return [
            *(f"{value / PETA:.1f}" for value in parts),
            f"{yardstick.exact.computed / own.computed:.2f}×",
            f"{paper / PETA:.1f}",
            f"{yardstick.flops.computed / paper:.2f}×",
            f"{self.error:+.1%}",
        ]


def save_tiny_model(folder: Path) -> Path:
    sizes = {"num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 1}
    return save_model(folder, "qwen3", CHATML, CONTROLS, max_position_embeddings=16384, **sizes)


def workload_for(name: str, variant: str, factor: int, *others: str) -> Workload:
    if " + " not in name:
        return Workload(load_settings([f"method={name}", *others]), factor)
    layout, extractor = name.split(" + ")
    method = [f"method.layout={layout}", f"method.extractor={extractor}"]
    return Workload(load_settings([*method, *VARIANTS[variant], *others]), factor)


def measure(workload: Workload, served: Served, *, admission: bool = True) -> Measurement:
    settings = workload.settings
    result, trace = play(workload, served, replicas=replicas_of(served, admission=admission))
    model, estimator = architecture_of(settings.model), method_of(settings).estimator
    counts = ("prompt_tokens", "cached_tokens", "completion_tokens", "expected_cached_tokens")
    at_full_size = [
        request.replace(**{count: getattr(request, count) * workload.factor for count in counts})
        for request in trace.requests
    ]
    priced = price(at_full_size, model, estimator)
    facts, flops = served.facts, priced.paper
    sizes = ((facts.kv_tokens or 0) * workload.factor, facts.host_tokens * workload.factor)
    cache = Cache(*sizes, len(facts.routes))
    estimated = Forecast(workload).flops(model, cache).paper.computed
    print(
        f"{flops.computed / PETA:.1f} PFLOPs, estimated {estimated / PETA:.1f}, in "
        f"{result.latency.total:.0f} s",
        *result.warnings,
        file=sys.stderr,
    )
    return Measurement(flops, priced.exact, estimated, result, trace)


def broadcast_prefill(trace: Trace) -> int:
    """Tokens computed at the start of the steps that broadcast, lead-ins included."""
    steps = {step.index for step in trace.steps if step.broadcasts}
    starts = [r for r in trace.requests if r.step in steps and r.purpose in ("warmup", "sampling")]
    return sum(request.prompt_tokens - request.cached_tokens for request in starts)


def main() -> int:
    parser = arguments("flops", __doc__)
    parser.add_argument("--factor", type=int, choices=(8, 16), default=16, help="divides lengths")
    options = parser.parse_args()
    use_one_thread()
    findings, factor = Findings(options.output), options.factor
    plan = [("reference", name) for name in (*EVERY, "parallel")]
    plan += product(list(VARIANTS)[1:], HEADLINE)
    with tempfile.TemporaryDirectory() as scratch:
        model = save_tiny_model(Path(scratch))
        server = [override("model.path", model), "server.splice=true"]
        runs, few = {}, {}
        with serve([*server, f"server.kv_tokens={ROOMY_POOL}"], options.output) as served:
            for variant, name in plan:
                print(f"{variant}, {name}: ", end="", file=sys.stderr, flush=True)
                runs[variant, name] = measure(workload_for(name, variant, factor), served)
            for name in ("append + fork", "splice + cue"):
                few[name] = measure(workload_for(name, "reference", factor, "branches=8"), served)

    reference = {name: run for (variant, name), run in runs.items() if variant == "reference"}
    _tabulate(findings, runs)
    findings.table(
        ["tokens prefilled by the three broadcasts, as played", "K=8", "K=64"],
        [[n, broadcast_prefill(few[n].trace), broadcast_prefill(reference[n].trace)] for n in few],
    )
    yardstick, splice = reference[YARDSTICK].flops.computed, reference["splice + cue"].flops
    for name, target in (("prefix + fork", 2.0), ("hybrid + cue", 3.6), ("splice + cue", 5.5)):
        findings.at_least(
            f"{name}: fewer FLOPs", yardstick / reference[name].flops.computed, target
        )
    findings.at_most("splice + cue against its decoding", splice.computed / splice.decode, 1.15)
    worst = max(abs(run.error) for run in runs.values())
    findings.at_most("worst error of `cpt estimate`", worst, 0.03, "{:.1%}")
    bars = [CostBar.of(name, [reference[name].exact]) for name in (*HEADLINE, "parallel")]
    title = "Reference workload, K=64: the server's counts, priced for Qwen3-4B"
    stacked_costs(bars, title=title).savefig(options.output / "flops.png", dpi=150)
    return findings.finish()


def _tabulate(findings: Findings, runs: dict[tuple[str, str], Measurement]) -> None:
    columns = ["decode", "prefill", "extraction", "total", "fewer", "paper's", "fewer", "estimate"]
    for variant in VARIANTS:
        own = {name: run for (each, name), run in runs.items() if each == variant}
        rows = [[name, *run.cells(own[YARDSTICK])] for name, run in own.items()]
        findings.table([f"PFLOPs, {variant}", *columns], rows)


if __name__ == "__main__":
    sys.exit(main())
