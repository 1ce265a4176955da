"""Wall time of three layouts on SmolLM2, measured, and modelled from the doctor's rates.

It plays the reference workload at K=8, with lengths divided by 32.
"""

import sys

import yaml

from cpt_sgl.config import load_settings
from cpt_sgl.doctor.speed import Speed, deployment_on
from cpt_sgl.forecast.duration import duration
from cpt_sgl.forecast.forecast import Forecast
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import set_up
from experiments.flops import YARDSTICK, workload_for
from experiments.support.harness import Findings, Served, arguments
from experiments.support.workload import play

FACTOR = 32
NAMES = (YARDSTICK, "hybrid + cue", "splice + cue")


def main() -> int:
    folder = arguments("wall_time", __doc__).parse_args().output
    findings, rows, seconds = Findings(folder), [], {}
    settings = load_settings(["model=demo", "server.device=cpu", "server.splice=true"])
    plans = [
        Forecast(workload_for(n, "reference", FACTOR, "branches=8"), as_played=True) for n in NAMES
    ]
    with Servers(folder) as servers, set_up(settings, [], servers) as setup:
        served = Served(
            setup.connection, setup.searcher.chat, setup.searcher.context_length, setup.facts
        )
        speed = Speed(setup, plans[0])
        rates = speed.check_rates()
        print(rates.value, yaml.safe_dump(dict(rates.details)), sep="\n", file=sys.stderr)
        for name, plan in zip(NAMES, plans, strict=True):
            modelled = duration(plan, deployment_on(setup, 1), speed.timing)
            result, _ = play(plan.workload, served)
            print(name, result.latency, modelled, *result.warnings, file=sys.stderr)
            seconds[name] = total = result.latency.total
            error, usage = modelled.total / total - 1, result.usage
            measured = [f"{usage.prompt_tokens - usage.cached_tokens:,}", f"{total:.0f}"]
            faster = f"{seconds[YARDSTICK] / total:.2f}×"
            rows.append([name, *measured, faster, f"{modelled.total:.0f}", f"{error:+.0%}"])
            findings.at_most(f"{name}: the model's error", abs(error), 0.25, "{:.0%}")
    findings.table(["", "tokens prefilled", "seconds", "faster", "modelled", "error"], rows)
    faster_hybrid = seconds[YARDSTICK] / seconds["hybrid + cue"]
    findings.at_least("hybrid + cue against the yardstick", faster_hybrid, 1.8)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
