"""Runs the code of CPT's authors and ours on one scripted model, and compares every request."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from transformers import AutoTokenizer
from transformers.utils.logging import disable_progress_bar

from cpt_sgl.client.engine import Call, Reply
from cpt_sgl.client.http_engine import request_body
from cpt_sgl.client.session import Session
from cpt_sgl.config import load_settings, override
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.stand_ins import BlankEngine
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.demo import locate
from cpt_sgl.model.files import loading
from cpt_sgl.model.template import Template
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Result, Trace
from cpt_sgl.runs.resources import RunResources
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.text.tokens import common_prefix
from experiments.support import their_code
from experiments.support.awkward_model import PHRASES, AwkwardModel, Place, Sampling, Scenario
from experiments.support.awkward_notes import notes_reply
from experiments.support.harness import Findings, arguments
from experiments.support.qwen_like import trained_tokenizer

PROBLEM = Problem(
    id="p", question="Let $f(n)=\\left\\lfloor\\sqrt{n}\\right\\rfloor$.\n\nFind f(2)."
)
PAPER = Scenario(
    0, branches=64, max_tokens=38_912, step_tokens=2048, board_size=512, note_tokens=500
)
SMALL = Scenario(0, branches=12, max_tokens=1000, step_tokens=48, board_size=90, note_tokens=200)
CONTEXT = 262_144
# What the scripts must bring about, or the comparison would prove little.
EVENTS = (
    "broadcasts",
    "boards drawn from a larger pool",
    "last boards",
    "paraphrases merged",
    "substrings merged",
    "notes replaced by a shorter twin",
    "cut-off notes",
    "replies written again",
    "branches that ran out",
)


class ScriptedEngine(BlankEngine):
    """Hands the model what our client would send to SGLang, less the warm-ups of its cache."""

    def __init__(self, model: AwkwardModel, tokenizer: Any) -> None:
        self._model, self._tokenizer = model, tokenizer

    def generate(self, call: Call) -> Reply:
        if not call.decoding.max_tokens:
            return super().generate(call)
        body = request_body(call)
        keys = {k: v for k, v in body["sampling_params"].items() if v is not None}
        del keys["sampling_seed"]
        stop = (keys.pop("stop"),) if "stop" in keys else ()
        sampling = Sampling(keys.pop("max_new_tokens"), stop=stop, **keys)
        tokens, stopped = self._model.answer(body["input_ids"], sampling, call.prompt.branch)
        text = self._tokenizer.decode(tokens, skip_special_tokens=True)
        return Reply(
            tokens, text.partition(stop[0])[0] if stop else text, stopped, len(body["input_ids"]), 0
        )


@dataclass(frozen=True)
class Comparison:
    checkout: Path
    tokenizer: Any
    embedder: str
    scratch: Path

    def theirs(self, scenario: Scenario, method: str) -> AwkwardModel:
        """The paper's sizes are left to their launcher, as ours are to our configs."""
        model, branches = AwkwardModel(self.tokenizer, scenario), str(scenario.branches)
        if method == "parallel":
            program, words = their_code.PARALLEL, ["--model", "scripted", "-n", branches]
            words += ["--max-tokens", str(scenario.max_tokens)]
        else:
            program = their_code.CPT
            words = their_code.launcher_arguments(
                self.checkout, locate(self.embedder), self.scratch
            )
            # With one seed, both draw the same boards, so that those can be compared too.
            seed = Session(BlankEngine(), scenario.seed, PROBLEM.id, 0).seed("board")
            words += ["--bb-random-seed", str(seed)]
            if scenario != PAPER:
                words += ["-n", branches, "--max-tokens", str(scenario.max_tokens)]
                words += ["--chunk-tokens", str(scenario.step_tokens)]
                words += ["--chunk-tokens-fixed", str(scenario.step_tokens)]
                words += ["--bb-broadcast-select-k", str(scenario.board_size)]
                words += ["--write-tokens", str(scenario.note_tokens)]
        engine = their_code.StandIn(model, self.tokenizer)
        with TemporaryDirectory(dir=self.scratch) as folder:
            their_code.run_program(
                self.checkout / program, words, PROBLEM.question, engine, Path(folder)
            )
        return model

    def ours(self, scenario: Scenario, method: str) -> tuple[AwkwardModel, Result, Trace]:
        keys = [f"method={method}", override("prompts_dir", str(self.checkout))]
        keys.append(f"seed={scenario.seed}")
        if scenario != PAPER:
            keys += [f"branches={scenario.branches}", f"max_tokens={scenario.max_tokens}"]
        if method != "parallel":
            keys.append(override("method.pool.embedder", self.embedder))
        if method != "parallel" and scenario != PAPER:
            keys.append(f"method.step_tokens={scenario.step_tokens}")
            keys.append(f"method.board_size={scenario.board_size}")
            keys.append(f"method.extraction.max_tokens={scenario.note_tokens}")
        settings, model = load_settings(keys), AwkwardModel(self.tokenizer, scenario)
        searcher = Searcher(
            settings,
            method_of(settings).load(RunResources([PROBLEM])),
            ScriptedEngine(model, self.tokenizer),
            Chat(Template(self.tokenizer, {})),
            Prompts.of(settings),
            architecture_of(settings.model),
            CONTEXT,
        )
        return model, *searcher.solve(searcher.begin(PROBLEM, 0))


def differing(theirs: AwkwardModel, ours: AwkwardModel) -> list[Place]:
    """The requests that only one side made, or that differ in a token or a setting."""
    places = theirs.sent.keys() | ours.sent.keys()
    found = [place for place in places if theirs.sent.get(place) != ours.sent.get(place)]
    return sorted(found, key=lambda place: (place.step, place.kind == "notes", place.branch))


def describe(place: Place, theirs: AwkwardModel, ours: AwkwardModel, tokenizer: Any) -> str:
    first, second = theirs.sent.get(place), ours.sent.get(place)
    if first is None or second is None:
        return f"{place}: only {'we' if first is None else 'they'} sent it"
    if first.tokens == second.tokens:
        return f"{place}: they asked for {first.sampling}, and we for {second.sampling}"
    at = common_prefix(first.tokens, second.tokens)
    texts = [tokenizer.decode(each.tokens[max(0, at - 12) : at + 12]) for each in (first, second)]
    return f"{place}, at token {at}: theirs has {texts[0]!r}, and ours {texts[1]!r}"


def events(model: AwkwardModel, scenario: Scenario, result: Result, trace: Trace) -> Counter[str]:
    boards = [board for step in trace.steps for board in step.broadcasts]
    twins = [note.similarity for note in trace.notes if note.merged_into is not None]
    free_run = [step.index for step in trace.steps if step.phase == "free_run"]
    counts = (
        result.broadcasts or 0,
        sum(board.notes != sorted(board.notes) and len(board.branches) == 1 for board in boards),
        sum(bool(step.broadcasts) for step in trace.steps if step.phase == "free_run"),
        sum(0.75 <= similarity < 0.99 for similarity in twins if similarity is not None),
        sum(similarity < 0.75 for similarity in twins if similarity is not None),
        sum(note.replaces for note in trace.notes),
        model.cut_off_notes,
        sum(
            place.kind == "thought" and place.step > 0 and place.step not in free_run
            for place, sent in model.sent.items()
            if sent.sampling.max_tokens > scenario.step_tokens
        ),
        sum(branch.finish_reason == "length" for branch in result.branches),
    )
    return Counter(dict(zip(EVENTS, counts, strict=True)))


def compare(
    comparison: Comparison, cases: Sequence[tuple[str, Scenario]], findings: Findings
) -> None:
    rows, seen, wrong = [], Counter[str](), 0
    for method, scenario in cases:
        theirs = comparison.theirs(scenario, method)
        ours, result, trace = comparison.ours(scenario, method)
        different = differing(theirs, ours)
        same = len(theirs.sent.keys() - set(different))
        steps = [step.index for step in trace.steps if step.broadcasts]
        sizes = (scenario.seed, scenario.branches, scenario.max_tokens)
        boards = f"{steps[0]} to {steps[-1]}" if steps else "none"
        rows.append((method, *sizes, len(theirs.sent), len(ours.sent), same, boards))
        if method == "yardstick":
            findings.at_least("requests that differ without their rules", len(different), 1, "{}")
            continue
        wrong += len(different)
        if different:
            print(describe(different[0], theirs, ours, comparison.tokenizer), file=sys.stderr)
        if method == "authors":
            seen += events(ours, scenario, result, trace)
    header = ["method", "seed", "K", "L_max", "their requests", "ours", "the same", "new boards"]
    findings.table(header, rows)
    findings.at_most("requests that differ", wrong, 0, "{}")
    for event in EVENTS:
        findings.at_least(event, seen[event], 1, "{:,}")


def load_tokenizer(name: str | None, prompts: Prompts) -> Any:
    if name is not None:
        with loading("--tokenizer", name) as path:
            return AutoTokenizer.from_pretrained(path)
    notes = [notes_reply(0, 8, branch, 0) for branch in range(64)]
    own = [prompts[each] for each in ("worker", "distiller", "transcript", "board")]
    return trained_tokenizer([*own * 8, *notes, " ".join(PHRASES[:-4] * 20)])


def main() -> int:
    parser = arguments("authors", __doc__)
    parser.add_argument("checkout", type=Path, help="of their repository, whose code this runs")
    parser.add_argument("--scripts", type=int, default=8, help="how many small ones, by seed")
    parser.add_argument("--small", action="store_true", help="leave out the paper's size")
    parser.add_argument(
        "--tokenizer", help="Qwen3's hub id or folder; default: a small one like it"
    )
    parser.add_argument("--embedder", default="sentence-transformers/all-MiniLM-L6-v2")
    options = parser.parse_args()
    disable_progress_bar()
    cases = [("authors", replace(SMALL, seed=seed)) for seed in range(options.scripts)]
    cases += [("parallel", SMALL), ("yardstick", SMALL)]
    if not options.small:
        cases.append(("authors", PAPER))
    try:
        prompts = Prompts(str(options.checkout))
        if prompts.checkout is None:
            raise CptError(f"{options.checkout} is no checkout of the authors' repository")
        tokenizer, findings = load_tokenizer(options.tokenizer, prompts), Findings(options.output)
        with TemporaryDirectory() as scratch:
            comparison = Comparison(prompts.checkout, tokenizer, options.embedder, Path(scratch))
            compare(comparison, cases, findings)
    except CptError as error:
        sys.exit(f"error: {error}")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
