"""Each branch's two continuations, for two arms from one probe."""

import html
import re
from types import SimpleNamespace

import pytest

from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import BranchResult, Broadcast, Chunk, Insertion, Note, ProbeUse, Step, Trace
from cpt_sgl.report import page
from cpt_sgl.report.arms import arms_of
from cpt_sgl.report.continuations import (
    DIFFERS,
    NO_DELIVERY,
    UNKNOWN,
    NewBoard,
    Omission,
    pair_up,
    result_pairs,
)
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.streams import Passage
from cpt_sgl.report.traces import TraceView
from tests.support.browser import chromium
from tests.support.graded_runs import graded_run
from tests.support.scripted import Model, settings_for, solve

PROBE = ProbeUse(steps=1, seconds=1, flops=1, was_reused=False, has_joined_latency=False)
MARKUP = '</div><img id="planted" src=x> {{7*7}}'


def arm(folder, layout, branches, *, to=None, notes=("Use parity.",), ids="x", **keys):
    """Each branch is its text in step 0, its text in step 1, and its answer; 1 is right.

    The branches `to`, by default all, get the notes before step 1. The layout None shares nothing.
    """
    keys |= {"method__layout": layout or "prefix", "method__schedule__enabled": bool(layout)}
    run = RunReader(graded_run(folder, {name: ["1" * len(branches)] for name in ids}, **keys))
    own = [
        BranchResult(text=one + two, tokens=2, finish_reason="stop", answer=a, correct=a == "1")
        for one, two, a in branches
    ]
    results = [result.replace(branches=own, probe=PROBE) for result in run.results()]
    run.results_path.write_text("".join(each.model_dump_json() + "\n" for each in results))
    to, sent, insertions, chunks = to or range(len(branches)), [], [], []
    for index, (first, _, _) in enumerate(branches):
        chunks += [Chunk(branch=index, step=step, offset=step * len(first)) for step in (0, 1)]
        if layout == "append" and index in to:
            insertions.append(Insertion(branch=index, offset=len(first), text="".join(notes)))
    if layout:
        place = "inline" if layout == "append" else "prefix"
        sent.append(Broadcast(placement=place, branches=to, notes=range(len(notes))))
    sizes = {"running": len(branches), "generated_tokens": 2}
    steps = [Step(index=0, phase="probe", **sizes)]
    steps.append(Step(index=1, phase="broadcast", broadcasts=sent, **sizes))
    written = [Note(kind="insight", text=text, branch=0, step=0) for text in notes]
    for name in ids:
        trace = Trace(
            id=name, repeat=0, steps=steps, notes=written, insertions=insertions, chunks=chunks
        )
        run.trace_path(name, 0).write_text(trace.model_dump_json())
    return run


def compared(folder, problems=None):
    return list(result_pairs(list(arms_of(load_runs([folder]))), problems))


def told(result, pair, side):
    """Own text as it stands, delivered text in brackets, and each new board as a list."""
    story = ""
    for part in result.continuation(pair, side):
        if isinstance(part, Passage):
            text = part.html.unescape()
            story += f"<{text}>" if part.is_inserted else text
        elif isinstance(part, NewBoard):
            story += str([note.text for note in part.notes])
        elif isinstance(part, Omission):
            story += f"({part.characters})"
    return story


@pytest.mark.parametrize(
    ("layout", "notes"), [("append", "<Use parity.>"), ("prefix", "['Use parity.']")]
)
def test_only_branches_with_the_same_text_before_a_delivery_are_paired(tmp_path, layout, notes):
    alone = [("Same. ", "Alone.", "0"), ("This. ", "a", "1"), ("Same. ", "b", "1")]
    shared = [("Same. ", "Helped.", "1"), ("That. ", "a", "0"), ("Same. ", "b", "1")]
    arm(tmp_path / "silent", None, alone)
    arm(tmp_path / "sharing", layout, shared, to=[0, 1])
    (result,) = compared(tmp_path)
    (pair,) = result.pairs
    assert (pair.index, pair.step, pair.lead()) == (0, 1, "Same. ")
    assert [told(result, pair, side) for side in (0, 1)] == ["Alone.", f"{notes}Helped."]
    assert result.unpaired == {DIFFERS: [1], NO_DELIVERY: [2]}
    assert (result.count(1), result.count(-1)) == (1, 0)


def test_a_trace_without_the_places_of_its_steps_or_a_damaged_one_pairs_nothing(tmp_path):
    run = arm(tmp_path / "silent", None, [("a", "b", "0")], ids="xy")
    arm(tmp_path / "sharing", "append", [("a", "c", "0")], ids="xy")
    run.trace_path("x", 0).write_text(run.trace("x", 0).replace(chunks=[]).model_dump_json())
    run.trace_path("y", 0).write_text("damaged")
    (result,) = compared(tmp_path)
    assert (result.pairs, result.unpaired) == ([], {UNKNOWN: [0]})


def test_arms_stand_beside_the_silent_one_and_the_baseline_of_their_own_probe(tmp_path):
    def names(baseline=None):
        runs = load_runs([tmp_path])
        found = arms_of(runs, [run for run in runs if run.title == baseline])
        return sorted(f"{arms.control.title} {arms.other.title}" for arms in found)

    branches = [("a", "b", "0")]
    for name, layout in (("a", "append"), ("p", "prefix")):
        arm(tmp_path / name, layout, branches)
    arm(tmp_path / "other_seed", "append", branches, seed=5)
    graded_run(tmp_path / "no_probe", {"x": ["1"]}, method__layout="hybrid")
    assert (names(), names("p")) == (["a p"], ["p a"])
    arm(tmp_path / "s", None, branches)
    assert (names(), names("s"), names("p")) == (["s a", "s p"],) * 2 + (["p a", "s a", "s p"],)


@pytest.mark.parametrize("layout", ["per_branch", "prefix", "append", "hybrid", "splice", "blank"])
def test_the_coordinator_s_own_traces_are_paired_at_the_first_delivery(layout):
    def view(ending, *keys):
        steps = ("method.step_tokens=10", "method.schedule.start_step=2", "max_tokens=99")
        model = Model([f"aaaaaaaa\n\nbbbbbbb\n\nc{ending}"] * 2, lambda b, step: [f"N{b}{step}"])
        solved = solve(model, settings_for("branches=2", *steps, *keys))
        return TraceView(SimpleNamespace(keys=dict(key.split("=") for key in keys)), *solved)

    views = view("xx", "method.schedule.enabled=false"), view("yy", f"method.layout={layout}")
    result = pair_up(None, views, is_whole=True)
    assert [(pair.step, pair.step_start) for pair in result.pairs] == [(2, 20)] * 2
    pair = result.pairs[0]
    alone, shared = (pair.lead().unescape() + told(result, pair, side) for side in (0, 1))
    assert alone == "aaaaaaaa\n\nbbbbbbb\n\ncxx"
    assert re.sub(r"<.*>|\[.*\]", "", shared, flags=re.S) == "aaaaaaaa\n\nbbbbbbb\n\ncyy"
    assert ("N11" in shared) == (layout != "blank")


def test_a_large_result_is_shortened_unless_the_user_names_its_problem(tmp_path):
    text, notes = "s" * 5000 + "m" * 7000 + "e" * 1000, [f"n{number}" for number in range(70)]
    arm(tmp_path / "silent", None, [("a", text, "0")] * 64)
    changed = [("a", text, {40: "2", 50: "1"}.get(index, "0")) for index in range(64)]
    arm(tmp_path / "sharing", "prefix", changed, notes=notes)
    (short,), (whole,) = compared(tmp_path), compared(tmp_path, ["x"])
    assert [pair.index for pair in short.shown()] == [0, 1, 2, 3, 4, 5, 40, 50]
    assert told(short, short.pairs[0], 1) == f"{notes[:64]}{'s' * 5000}(7000){'e' * 1000}"
    assert (len(whole.shown()), told(whole, whole.pairs[0], 1)) == (64, f"{notes}{text}")


@pytest.mark.slow
def test_the_section_stops_at_its_budget_and_says_so(tmp_path, monkeypatch):
    for name, layout in (("silent", None), ("sharing", "append")):
        arm(tmp_path / name, layout, [("a", "b", "0")], notes=["n" * 8005], ids="xyz")
    monkeypatch.setattr(page, "SIDE_BY_SIDE_BUDGET", 12_000)
    text = page.write_report(load_runs([tmp_path]), [], tmp_path / "report").read_text()
    assert "2 of 3 results." in text
    assert text.count("(5 more characters)") == 2


MEASURE = """<script>
for (const each of document.querySelectorAll("details")) each.open = true;
const boxes = [...document.querySelectorAll(".side > .stream")].map(s => s.getBoundingClientRect());
const pairs = boxes.filter((box, at) => at % 2 && box.top == boxes[at - 1].top
  && box.left >= boxes[at - 1].right && box.right <= innerWidth && box.width > 400);
document.title = [pairs.length, document.querySelectorAll("#planted").length];
</script>"""


def in_a_browser(path, profile):
    """Returns how many pairs stand side by side, how many tags were planted, and the section."""
    # The page's own policy would block the script that measures it.
    path.write_text(path.read_text().replace("Content-Security-Policy", "") + MEASURE)
    dom = chromium(path, profile, "--dump-dom", "--window-size=1300,900")
    pairs, planted = re.search("<title>(.*)</title>", dom)[1].split(",")
    return int(pairs), int(planted), dom[dom.index('id="side-by-side"') : dom.index('id="traces"')]


@pytest.mark.slow
def test_a_browser_sets_them_side_by_side_and_text_stays_text(cpt, tmp_path):
    for name, layout in (("silent", None), ("inline", "append"), ("board", "prefix")):
        branches = [(MARKUP, MARKUP + "w" * 900, MARKUP), (name, "b", "1")]
        arm(tmp_path / name, layout, branches, notes=[MARKUP])
    assert cpt("report", tmp_path, "--label", "silent", MARKUP).code == 0
    pairs, planted, section = in_a_browser(tmp_path / "report" / "index.html", tmp_path / "profile")
    assert (pairs, planted) == (2, 0)
    assert "is an anecdote" in section
    assert section.count("Not shown: branch 1 already differed") == 2
    escaped = html.escape(MARKUP, quote=False)
    assert f"<mark>{escaped}</mark>" in section
    assert f"Branch 0, insight: {escaped}" in section


@pytest.mark.slow
def test_a_real_study_has_all_its_branches_side_by_side(cpt, real_problems, tmp_path):
    assert cpt("report", real_problems / "smollm3_paired", "-o", tmp_path / "out").code == 0
    pairs, _, section = in_a_browser(tmp_path / "out" / "index.html", tmp_path / "profile")
    # Three problems of four branches, each with two deliveries.
    assert (pairs, section.count("[/BLACKBOARD BROADCAST]")) == (12, 24)
    assert section.count("1 right → wrong") == 1
