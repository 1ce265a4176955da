"""Whether drafts make SmolLM3 faster on a CPU, at the preset's four branches.

A server with drafts and one without take turns, so that the machine's drift falls on both. With
int8 weights and one seed, they write the same tokens.
"""

import sys
from contextlib import ExitStack

from cpt_sgl.config import load_settings
from cpt_sgl.model.template import Message
from cpt_sgl.problems.loading import load_problems
from experiments.support.batches import continued
from experiments.support.harness import Findings, arguments, serve

BRANCHES, TURNS, TURN_TOKENS = 4, 6, 128
# Two servers have to fit into the memory.
KEYS = ("model=smollm3", "server.kv_tokens=6000")


def main() -> int:
    parser = arguments("int8_drafts", __doc__)
    parser.add_argument("overrides", nargs="*", default=["dataset=aime25"], help="the dataset")
    parser.add_argument("--drafts", type=int, default=2)
    options = parser.parse_args()
    counts = (0, options.drafts)
    findings = Findings(options.output)
    problem = load_problems(load_settings(options.overrides).dataset)[0]
    seconds = dict.fromkeys(counts, 0.0)
    with ExitStack() as stack:
        servers = {
            count: stack.enter_context(
                serve([*KEYS, f"server.drafts={count}"], options.output / str(count))
            )
            for count in counts
        }
        (prompt,) = servers[0].chat.prompt([Message("user", problem.question)])
        texts = dict.fromkeys(counts, (prompt,) * BRANCHES)
        for served in servers.values():
            continued(served, [prompt], 1, "drafts")
        for _ in range(TURNS):
            for count, served in servers.items():
                taken, texts[count] = continued(served, texts[count], TURN_TOKENS, "drafts")
                seconds[count] += taken
                print(count, f"{taken:.1f}", file=sys.stderr)
    rows = [
        [count, f"{taken:.0f}", f"{seconds[0] / taken:.2f}×", texts[count] == texts[0]]
        for count, taken in seconds.items()
    ]
    findings.table(["server.drafts", "seconds", "faster", "the same tokens"], rows)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
