"""Wall time of three layouts on SmolLM2: the reference workload at K=8, lengths divided by 32."""

import sys

from cpt_sgl.records import Latency
from experiments.flops import YARDSTICK, workload_for
from experiments.support.harness import Findings, arguments, serve
from experiments.support.workload import play

FACTOR = 32


def main() -> int:
    folder = arguments("wall_time", __doc__).parse_args().output
    findings = Findings(folder)
    times: dict[str, Latency] = {}
    prefilled = {}
    with serve(["model=demo", "server.splice=true"], folder) as served:
        for name in (YARDSTICK, "hybrid + cue", "splice + cue"):
            result, _ = play(workload_for(name, "reference", FACTOR, "branches=8"), served)
            print(name, f"{result.latency.total:.0f} s", *result.warnings, file=sys.stderr)
            times[name] = result.latency
            prefilled[name] = result.usage.prompt_tokens - result.usage.cached_tokens
    faster = {name: times[YARDSTICK].total / latency.total for name, latency in times.items()}
    findings.table(
        ["", "tokens prefilled", "seconds", "faster"],
        [[n, f"{prefilled[n]:,}", f"{times[n].total:.0f}", f"{faster[n]:.2f}×"] for n in times],
    )
    findings.at_least("hybrid + cue against the yardstick", faster["hybrid + cue"], 1.8)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
