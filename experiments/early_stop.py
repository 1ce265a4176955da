"""Sequential tokens and FLOPs that `early_stop` saves, on real branches' lengths and answers."""

import json
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_low

from cpt_sgl.methods.requests import Requests, Work
from cpt_sgl.programs.driver import SglDriver

from cpt_sgl.client.engine import Call, Engine, Reply
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.session import Session
from cpt_sgl.config import load_settings, override
from cpt_sgl.evaluation.judge import compare
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.model.chat import Chat
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Result
from cpt_sgl.runs.resources import RunResources
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.settings import Settings
from experiments.flops import save_tiny_model
from experiments.support.harness import Findings, arguments, serve, use_one_thread
from experiments.support.lock_step import LockStepModel, QuickChat, Script

GROUP, FACTOR = 64, 16
TARGETS = {"decided": 1.7, "confident": 1.95}
MODES = ("never", *TARGETS)
# The file has longer branches than the default L_max, and they are played whole.
MAX_TOKENS = 2**17


@dataclass(frozen=True)
class Group:
    gold: str
    scripts: Sequence[Script]


def read_groups(file: Path) -> list[Group]:
    groups = []
    for row in map(json.loads, file.read_text().splitlines()):
        scripts = list(map(Script, row["lengths"], row["answers"]))
        groups += [
            Group(row["gold"], scripts[at : at + GROUP]) for at in range(0, len(scripts), GROUP)
        ]
    return groups


def solver_on(engine: Engine, settings: Settings, chat: Chat) -> Searcher:
    coordinator, model = method_of(settings).load(RunResources([])), architecture_of(settings.model)
    return Searcher(settings, coordinator, engine, chat, Prompts(), model, 2 * MAX_TOKENS)


def play(group: Group, settings: Settings, chat: Chat) -> Result:
    model = LockStepModel(group.scripts, chat)
    searcher = solver_on(model, settings.replace(branches=len(group.scripts)), chat)
    search = searcher.begin(Problem(id="group", question="?", answer=group.gold), 0)
    return searcher.solve(replace(search, driver=_Paced(search.session, model.next_end)))[0]


class _Paced(SglDriver):
    """Tells the model when the client has dealt with a branch's end."""

    def __init__(self, session: Session, done: Callable[[], None]) -> None:
        super().__init__(session)
        self._done = done

    def run_round(self, branches: Sequence[Branch], lanes: Sequence[Lane], work: Work) -> None:
        def paced(branch: Branch) -> Requests:
            yield from work(branch)
            self._done()

        super().run_round(branches, lanes, paced)


class OnServer:
    """The server writes each branch's length, and the answer then replaces its last tokens."""

    def __init__(self, engine: Engine, group: Group, chat: Chat) -> None:
        self._engine, self._group, self._chat = engine, group, chat
        self.open, self.interrupt, self.close = engine.open, engine.interrupt, engine.close

    def generate(self, call: Call) -> Reply:
        if call.prompt.branch is None:
            return self._engine.generate(call)
        script = self._group.scripts[call.prompt.branch]
        decoding = replace(call.decoding, max_tokens=script.length // FACTOR, ignore_eos=True)
        reply = self._engine.generate(replace(call, decoding=decoding))
        box = self._chat.encode(rf"\boxed{{{script.answer or ''}}}.")
        return (
            reply
            if reply.interrupted
            else replace(reply, tokens=reply.tokens[len(box) :] + box, stopped=True)
        )


def sequential(result: Result) -> int:
    return max(branch.tokens for branch in result.branches)


def on_the_server(
    group: Group, played: dict[str, Result], findings: Findings, folder: Path
) -> None:
    rows, log = [], folder / "server.log"
    with tempfile.TemporaryDirectory() as scratch:
        keys = [override("model.path", save_tiny_model(Path(scratch))), "server.kv_tokens=400000"]
        with serve([*keys, "+server.args.decode_log_interval=1"], folder) as served:
            for mode in MODES:
                engine = OnServer(HttpEngine(served.connection), group, served.chat)
                searcher, start = (
                    solver_on(engine, _settings(mode), served.chat),
                    log.stat().st_size,
                )
                result, _ = searcher.solve(
                    searcher.begin(Problem(id="group", question="?", answer=group.gold), 0)
                )
                batches = re.findall(
                    r"Decode batch.*?#running-req: (\d+)", log.read_bytes()[start:].decode()
                )
                steps = (sequential(played[mode]) // FACTOR, sequential(result), len(batches))
                rows.append(
                    [
                        mode,
                        result.answer,
                        *steps,
                        result.usage.completion_tokens,
                        f"{result.latency.total:.1f}",
                    ]
                )
    header = [
        "answer",
        "sequential tokens, scripted",
        "on the server",
        "its decode steps",
        "tokens",
        "seconds",
    ]
    findings.table([f"one group, lengths ÷ {FACTOR}", *header], rows)


def _settings(mode: str) -> Settings:
    return load_settings(["method=parallel", f"early_stop={mode}", f"max_tokens={MAX_TOKENS}"])


def main() -> int:
    parser = arguments("early_stop", __doc__)
    parser.add_argument("branches", type=Path, help="JSON Lines with `lengths`, `answers`, `gold`")
    options = parser.parse_args()
    use_one_thread()
    findings, groups = Findings(options.output), read_groups(options.branches)
    chat, settings = QuickChat(), {mode: _settings(mode) for mode in MODES}
    totals, savings = {mode: Counter[str]() for mode in MODES}, []
    for number, group in enumerate(groups, 1):
        print(f"group {number} of {len(groups)}", end="\r", file=sys.stderr)
        results = {mode: play(group, settings[mode], chat) for mode in MODES}
        full = results["never"]
        savings.append(sequential(full) / sequential(results["decided"]))
        for mode, result in results.items():
            is_same = (
                result.answer == full.answer
                or compare(result.answer or "", full.answer or "", strict=True) == "equal"
            )
            totals[mode].update(
                sequential=sequential(result),
                flops=round(result.flops.exact.computed),
                right=bool(result.correct),
                answers=not is_same,
                grades=result.correct != full.correct,
            )

    def fewer(mode: str, name: str) -> float:
        return totals["never"][name] / totals[mode][name]

    header = [
        "sequential tokens",
        "fewer",
        "PFLOPs",
        "fewer",
        "right",
        "answers changed",
        "grades changed",
    ]
    findings.table(
        [f"means of {len(groups)} groups", *header],
        [
            [
                *(
                    mode,
                    f"{own['sequential'] / len(groups):,.0f}",
                    f"{fewer(mode, 'sequential'):.2f}×",
                ),
                *(f"{own['flops'] / len(groups) / 1e15:.1f}", f"{fewer(mode, 'flops'):.2f}×"),
                *(own["right"], own["answers"], own["grades"]),
            ]
            for mode, own in totals.items()
        ],
    )
    typical = groups[savings.index(median_low(savings))]
    played = {mode: play(typical, settings[mode], chat) for mode in MODES}
    on_the_server(typical, played, findings, options.output)
    for mode, target in TARGETS.items():
        findings.at_least(f"{mode}: fewer sequential tokens", fewer(mode, "sequential"), target)
    findings.at_most("answers that `decided` changes", totals["decided"]["answers"], 0, "{:.0f}")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
