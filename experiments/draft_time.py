"""Wall time on SmolLM2 without and with drafts, on text that the model really writes.

It has the sizes of `wall_time`, but real prompts, and branches that end when the model ends them.
"""

import sys
from pathlib import Path

from cpt_sgl.config import load_settings
from cpt_sgl.doctor.model import PUZZLE
from cpt_sgl.records import Result
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import set_up
from experiments.support.harness import Findings, arguments

SIZES = ("model=demo", "server.device=cpu", "branches=8", "max_tokens=1216", "ask_for_box=false")
# This small model ends sooner than the reference workload's branches, so broadcasts come sooner.
STEPS = ("method.step_tokens=64", "method.schedule.start_step=2", "method.schedule.stop_step=5")
METHODS = {"yardstick": STEPS, "hybrid_cue": STEPS, "parallel": ()}


def solve_with(drafts: int, folder: Path) -> list[Result]:
    results = []
    with Servers(folder) as servers:
        for method, keys in METHODS.items():
            settings = load_settings([*SIZES, f"method={method}", *keys, f"server.drafts={drafts}"])
            with set_up(settings, [PUZZLE], servers) as setup:
                result, _ = setup.searcher.solve(setup.searcher.begin(PUZZLE, 0))
            print(method, drafts, result.latency, *result.warnings, file=sys.stderr)
            results.append(result)
    return results


def main() -> int:
    parser = arguments("draft_time", __doc__)
    parser.add_argument("--drafts", type=int, default=4)
    options = parser.parse_args()
    findings, rows = Findings(options.output), []
    runs = [solve_with(count, options.output) for count in (0, options.drafts)]
    for method, plain, drafted in zip(METHODS, *runs, strict=True):
        pairs = zip(plain.branches, drafted.branches, strict=True)
        rows.append(
            [
                method,
                f"{plain.usage.completion_tokens:,}",
                f"{sum(a.text == b.text for a, b in pairs)} of {len(plain.branches)}",
                f"{drafted.tokens_per_step:.2f}",
                f"{(plain.kv_read_bytes or 0) / (drafted.kv_read_bytes or 1):.2f}×",
                f"{plain.latency.total:.0f} → {drafted.latency.total:.0f}",
                f"{plain.latency.total / drafted.latency.total:.2f}×",
            ]
        )
    header = ["", "tokens", "the same branches", "tokens a step", "fewer KV reads", "seconds"]
    findings.table([*header, "faster"], rows)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
