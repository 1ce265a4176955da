"""Five methods on SmolLM3, with real notes and the adaptive schedule.

The problems and steps are short, so that each problem takes 25 minutes on two cores. The same
command continues a run that was stopped.
"""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.config import load_settings, override
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.methods.prompt_texts import note_line
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.files import load_chat
from cpt_sgl.problems.loading import load_problems
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Result, Trace
from cpt_sgl.runs.runner import Observer, on_server, run
from cpt_sgl.runs.servers import Servers
from cpt_sgl.settings import Settings
from experiments.support.harness import SUPPORT, Findings, arguments

SIZES = ("model=smollm3", "server.device=cpu", "server.drafts=0", "max_tokens=640")
STEP = "method.step_tokens=128"
METHODS = ("yardstick", "cpt", "hybrid_cue", "splice_cue", "parallel")
COSTS = ("right", "broadcasts", "tokens prefilled", "generated", "TFLOPs", "KV read, GB", "seconds")
NOTES = (
    "notes an extraction",
    "its tokens",
    "tokens of a note's line",
    "admitted",
    "admitted in each step",
    "first broadcast",
    "unreadable",
)


@dataclass(frozen=True)
class Solved:
    results: list[Result]
    traces: list[Trace]

    @staticmethod
    def of(settings: Settings) -> "Solved":
        folder = RunReader(Path(settings.output_dir))
        results = list(folder.results())
        return Solved(results, [folder.trace(each.id, each.repeat) for each in results])


def settings_for(method: str, folder: Path, others: Sequence[str]) -> Settings:
    problems = override("dataset.path", str(SUPPORT / "short_problems.jsonl"))
    steps = [] if method == "parallel" else [STEP]
    output = override("output_dir", str(folder / method))
    return load_settings([*SIZES, f"method={method}", *steps, problems, output, *others])


def mean(values: Iterable[float], form: str = ",.0f") -> str:
    found = list(values)
    return format(fmean(found), form) if found else ""


def costs(results: Sequence[Result]) -> list[str]:
    return [
        f"{sum(bool(each.correct) for each in results)} of {len(results)}",
        ", ".join(str(each.broadcasts or 0) for each in results),
        mean(each.usage.prompt_tokens - each.usage.cached_tokens for each in results),
        mean(each.usage.completion_tokens for each in results),
        mean((each.flops.exact.computed / 1e12 for each in results), ".1f"),
        mean((each.kv_read_bytes or 0) / 1e9 for each in results),
        mean(each.latency.total for each in results),
    ]


def notes(traces: Sequence[Trace], chat: Chat, prompts: Prompts) -> list[str]:
    written = [note for trace in traces for note in trace.notes]
    admitted = [note for note in written if note.merged_into is None]
    extractions = [r for trace in traces for r in trace.requests if r.purpose == "extraction"]
    steps = [step for trace in traces for step in trace.steps if step.admitted is not None]
    by_step = (
        mean((step.admitted or 0 for step in steps if step.index == index), ".1f")
        for index in sorted({step.index for step in steps})
    )
    firsts = (next((s.index for s in trace.steps if s.broadcasts), "none") for trace in traces)
    lines = (note_line(prompts, at, Draft(n.kind, n.text)) for at, n in enumerate(admitted))
    return [
        f"{len(written) / len(extractions):.1f}",
        mean(request.completion_tokens for request in extractions),
        mean(len(chat.encode(line)) for line in lines),
        f"{len(admitted)} of {len(written)}",
        ", ".join(by_step),
        ", ".join(map(str, firsts)),
        f"{sum(len(trace.unparsed) for trace in traces)} of {len(extractions)}",
    ]


def main() -> int:
    parser = arguments("reasoning", __doc__)
    parser.add_argument("overrides", nargs="*", help="other problems or sizes")
    options = parser.parse_args()
    jobs = [settings_for(method, options.output, options.overrides) for method in METHODS]
    dataset = jobs[0].dataset
    problems = load_problems(dataset)
    with Servers(options.output, jobs) as servers:
        # The methods take turns, so that the machine's drift falls on all of them.
        for count in range(1, len(problems[: dataset.limit]) + 1):
            for job in jobs:
                part = job.replace(dataset=dataset.replace(limit=count))
                summary = run(part, problems, on_server(servers), Observer())
                print(job.output_dir, count, *summary.failures, file=sys.stderr)
    solved = dict(zip(METHODS, map(Solved.of, jobs), strict=True))
    findings, chat, prompts = Findings(options.output), load_chat(jobs[0].model), Prompts()
    findings.table(["", *COSTS], [[name, *costs(each.results)] for name, each in solved.items()])
    del solved["parallel"]
    rows = [[name, *notes(each.traces, chat, prompts)] for name, each in solved.items()]
    findings.table(["", *NOTES], rows)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
