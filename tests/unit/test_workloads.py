"""The lengths and notes that a forecast plays: assumed ones, and those of a finished run."""

import math
from types import SimpleNamespace

import pytest

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.client.engine import Call, Decoding, Prompt
from cpt_sgl.forecast.from_run import workload_of
from cpt_sgl.forecast.stand_ins import BlankEngine, ExactPool, RoughChat
from cpt_sgl.forecast.workload import Workload, WorkloadEngine, factor_for, filler
from cpt_sgl.model.template import Message
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Note, Trace
from cpt_sgl.search.branch import Branch
from tests.support.scripted import settings_for
from tests.support.toy import request


def settings_with(method=None, workload=None, **keys):
    settings = settings_for()
    method = settings.method.replace(**method or {})
    return settings.replace(
        method=method, workload=settings.workload.replace(**workload or {}), **keys
    )


def ask(engine, purpose, most, branch=0, step=0):
    prompt = Prompt((1, 2, 3), purpose, step, branch)
    return engine.generate(Call(prompt, Decoding(most, stop="x", regex="y"), 0, ""))


@pytest.mark.parametrize(
    ("longest", "step", "note", "factor"),
    [
        *((100, 2048, 28, 1), (3999, 2048, 28, 1), (4000, 2048, 28, 2), (8000, 2048, 28, 4)),
        *((16_000, 2048, 28, 8), (10**6, 2048, 28, 16), (10**6, 2048, 15, 8), (10**6, 36, 28, 4)),
    ],
)
def test_long_branches_are_played_at_a_scale_that_divides_a_step(longest, step, note, factor):
    settings = settings_with({"step_tokens": step}, {"note_tokens": note})
    assert factor_for(settings, longest) == factor
    assert factor_for(settings_for("method=parallel"), 10**6) == 16


def test_assumed_lengths_are_quantiles_within_the_limits():
    sizes = {"length_mu": math.log(1000), "length_sigma": 0.5}
    # The quartiles of a normal distribution are 0.6745 from its mean.
    assert Workload(settings_with(None, sizes, branches=2), 1).lengths == [714, 1401]
    assert Workload(settings_with(None, sizes, branches=2, max_tokens=900), 1).lengths == [714, 900]
    assert Workload(
        settings_with(None, {"length_mu": 0, "length_sigma": 5}, branches=2), 1
    ).lengths == [1, 29]


def test_given_lengths_are_cut_to_the_run_and_ignore_eos_gives_whole_ones():
    assert Workload(settings_with(branches=2, max_tokens=50), 1, [70, 30, 10]).lengths == [50, 30]
    endless = settings_for("sampling.ignore_eos=true", "branches=2", "max_tokens=50")
    assert Workload(endless, 1).lengths == [50, 50]


@pytest.mark.parametrize(("assumed", "most"), [(150, 32), (801, 51)])
def test_played_settings_are_scaled_and_take_each_note_as_it_is(assumed, most):
    settings = settings_for("method=authors", "ask_for_box=true", "box_at_limit=true")
    settings = settings.replace(workload=settings.workload.replace(extraction_tokens=assumed))
    played = Workload(settings, 16).played_settings()
    method = played.method
    assert (played.max_tokens, method.step_tokens, method.extraction.max_tokens) == (
        2432,
        128,
        most,
    )
    assert not (played.ask_for_box or played.box_at_limit)
    assert not (method.pool.merge_substrings or method.pool.keep_shorter)


def test_shrunk_lengths_keep_their_sum():
    workload = Workload(settings_for(), 16)
    assert [workload.shrink(28, item) for item in range(8)] == [2, 2, 1, 2, 2, 2, 1, 2]
    assert (workload.shrink(23), workload.shrink(24)) == (1, 2)


def test_each_part_of_a_prompt_has_its_assumed_length():
    sizes = {"prompt_tokens": 40, "instruction_tokens": 60, "cue_tokens": 20, "note_tokens": 6}
    parts = Workload(settings_with(None, sizes | {"lead_in_tokens": 1}), 4).prompt_parts()
    notes = [(0, Draft("insight", "0")), (1, Draft("insight", "1"))]
    assert [len(parts.delivery([note])) for note in notes] == [2, 1]
    assert (len(parts.board(notes)), len(parts.instructed_board(()))) == (3 + 10, 15 + 10)
    assert (len(parts.instruction_turn.around(())), len(parts.cue_turn.around(()))) == (15, 5)
    assert len(parts.transcript(notes, Branch(0, (), own=(1,) * 7))) == 15 + 3 + 10 + 7
    assert len(parts.lead_in) == 1
    assert min(filler("any", 3000)) == 20
    assert max(filler("any", 3000)) == 249


@pytest.mark.parametrize(("react", "mean"), [(False, 48), (True, 0)])
def test_a_thought_is_prefilled_again_unless_the_branch_reacts(react, mean):
    parts = Workload(settings_with({"react": react}, {}), 1).prompt_parts()
    assert sum(parts.unfinished((1,) * 200) for _ in range(17)) == 17 * mean


def noting(lengths, **sizes):
    sizes = {
        "first_notes": 6,
        "note_decay": 0.5,
        "extraction_tokens": 45,
        "note_tokens": 10,
    } | sizes
    return Workload(settings_with({"step_tokens": 10}, sizes, branches=len(lengths)), 1, lengths)


def test_new_notes_decay_with_the_steps_and_the_branches_that_still_run():
    workload = noting([10, 25, 30])
    # Each writes its share of the new notes, and repeats older ones up to four in all.
    assert [workload.notes(0, b) for b in range(3)] == [[0, 1, 0, 1], [2, 3, 1, 2], [4, 5, 2, 3]]
    assert [workload.notes(1, b) for b in (1, 2)] == [[6, 2, 3, 4], [7, 3, 4, 5]]
    assert [workload.notes(2, b) for b in (1, 2)] == [[3, 4, 5, 6], [8, 4, 5, 6]]
    assert noting([10], first_notes=0).notes(0, 0) == []


def test_with_steady_lists_every_other_branch_repeats_its_last_reply():
    workload = noting([30, 30], changing_lists=0.5, first_notes=4)
    assert [workload.notes(0, b) for b in (0, 1)] == [[0, 1, 0, 1], [2, 3, 1, 2]]
    assert [workload.notes(1, b) for b in (0, 1)] == [[4, 5, 1, 2], [2, 3, 1, 2]]
    assert [workload.notes(2, b) for b in (0, 1)] == [[4, 5, 1, 2], [6, 3, 4, 5]]


@pytest.mark.slow
def test_a_played_branch_ends_at_its_length():
    engine = WorkloadEngine(Workload(settings_with(branches=2), 4, [37, 16]), BlankEngine())
    replies = [ask(engine, "sampling", 4, branch) for branch in (0, 1, 0, 0)]
    assert [(len(reply.tokens), reply.stopped) for reply in replies] == [
        *((4, False), (4, True), (4, False), (2, True))
    ]
    assert len(ask(engine, "summary", 3).tokens) == 3
    assert len(ask(engine, "sampling", 5, branch=None).tokens) == 5
    assert not ask(engine, "extraction", 0).stopped


def test_a_played_extraction_writes_its_notes_in_its_assumed_tokens():
    calls = []
    server = SimpleNamespace(open=None, interrupt=None, close=None)
    server.generate = lambda call: calls.append(call) or BlankEngine().generate(call)
    reply = ask(
        WorkloadEngine(noting([10], first_notes=2, extraction_tokens=20), server), "extraction", 99
    )
    assert reply.text == "- (type=insight) 0\n- (type=insight) 1\n[/BB_WRITE]"
    assert len(reply.tokens) == 20
    assert reply.stopped is True
    assert calls[0].decoding == Decoding(20, ignore_eos=True)


def test_blank_replies_differ_between_branches_and_from_notes_and_filler():
    replies = [ask(BlankEngine(), p, 2, b) for b in (0, 1, 2) for p in ("sampling", "extraction")]
    assert [reply.tokens for reply in replies] == [(token, token) for token in range(250, 256)]
    assert {(r.stopped, r.prompt_tokens, r.cached_tokens) for r in replies} == {(False, 3, 0)}


def test_the_exact_pool_admits_each_number_once_and_no_negative_one():
    pool = ExactPool()
    drafts = [(0, Draft("insight", text)) for text in ("1", "-2", "1", "3")]
    assert (pool.admit(drafts[:2], 0), pool.admit(drafts, 1)) == (1, 1)
    assert [(note.text, note.step) for note in pool.notes] == [("1", 0), ("3", 1)]
    assert pool.shown == [0, 1]


def test_a_rough_chat_takes_four_characters_for_a_token():
    chat = RoughChat(factor=2)
    assert len(chat.encode("x" * 80)) == 10
    assert chat.decode((7, 8, 9)) == "7".ljust(24)
    assert len(chat.prompt([Message("system", "a" * 16), Message("user", "b" * 24)])[0]) == 5
    assert not chat.thinks


# Their lengths in characters. The empty board has 20.
PROMPTS = {
    **{"worker": 100, "answer_math": 50, "distiller": 198, "fork": 40, "cue": 60},
    **{"cue_preamble": 1, "cue_end": 1, "not_the_board": 0, "arrival": 6, "lead_in": 6},
}
LINE = len("- (type=insight) abcde\n")


@pytest.fixture
def finished(tmp_path):
    """The workload of a run whose first prompt has a token for every two characters."""
    for name, length in PROMPTS.items():
        (tmp_path / f"{name}.txt").write_text("x" * length)
    (tmp_path / "new_part.txt").write_text("x" * 18 + "{paragraphs}")
    (tmp_path / "board.txt").write_text("x" * 9 + "\n{notes}\n" + "x" * 10)

    def workload(extractor="fork", notes=(), extractions=(), first=100, **keys):
        settings = settings_with(prompts_dir=str(tmp_path))
        extraction = settings.method.extraction.replace(**keys)
        ran = settings.method.replace(extractor=extractor, extraction=extraction)
        lengths = [SimpleNamespace(tokens=n) for n in (0, 9000)]
        result = SimpleNamespace(task="math", question="x" * 30, branches=lengths)
        chunks = [request(first, 0, 10, branch=branch) for branch in (0, 1)]
        requests = [request(999, 0, 0, "warmup"), *chunks, *extractions]
        return workload_of(
            settings,
            Prompts.of(settings),
            ran,
            result,
            Trace(id="", repeat=0, notes=notes, requests=requests),
        )

    return workload


def sizes_of(workload):
    sizes = workload.settings.workload
    return sizes.prompt_tokens, sizes.instruction_tokens, sizes.cue_tokens, sizes.lead_in_tokens


def test_prompts_that_a_run_did_not_send_are_sized_by_their_characters(finished):
    pointer = 10
    assert sizes_of(finished()) == (100, 120 + 16 + pointer, 30 + 16 + pointer, 16 + 4)
    assert sizes_of(finished(mark_new_part=False)) == (100, 120 + 16, 30 + 16, 20)
    assert sizes_of(finished(mark_new_part=False, first=600)) == (600, 240 + 16, 60 + 16, 36)
    assert sizes_of(finished("cue", mark_new_part=False, first=200)) == (200 - 136, 136, 46, 20)


@pytest.mark.parametrize(("extractor", "turns"), [("fork", (25, 46)), ("transcript", (136, 46))])
def test_a_turn_that_the_run_sent_has_its_own_mean_length(finished, extractor, turns):
    sent = [request(110 + n, 0, 5, "extraction", branch=b) for b, n in enumerate((20, 30))]
    assert sizes_of(finished(extractor, extractions=sent, mark_new_part=False))[1:3] == turns


def test_a_run_gives_its_lengths_and_is_scaled_for_the_method_that_plays_it(finished):
    workload = finished()
    assert (workload.lengths, workload.factor) == ([1, 9000], 1)
    assert (workload.notes(0, 0), workload.extraction_tokens(0, 0)) == ([], 0)
    assert workload.settings.workload.note_tokens == 1


def note(text, branch, merged_into=None):
    return Note(kind="insight", text=text, branch=branch, step=0, merged_into=merged_into)


NOTES = [note("abcde", 0), note("abcdf", 0, 0), note("abcdg", 1, 0), note("abcde", 1, 0)]


def test_a_run_s_duplicates_are_negative_and_listed_once_for_a_branch(finished):
    workload = finished(notes=NOTES)
    assert [workload.notes(0, branch) for branch in (0, 1)] == [[1], [-3]]


@pytest.mark.parametrize(
    ("first", "output", "tokens"), [(100, 57, LINE), (100, 19, 8), (50, 57, 12), (200, 500, LINE)]
)
def test_a_note_s_tokens_follow_from_the_replies_within_bounds(finished, first, output, tokens):
    # The two replies have 4 × 23 + 2 × 11 = 114 characters.
    sent = [request(300, 0, output, "extraction", branch=branch) for branch in (0, 1)]
    workload = finished(notes=NOTES, extractions=sent, first=first)
    assert (workload.note_tokens(1), workload.extraction_tokens(0, 1)) == (tokens, output)
    assert workload.settings.workload.note_tokens == round((3 * tokens + 1) / 4)
    assert workload.factor == 4
    assert workload.under(settings_with({"step_tokens": 2}).method).factor == 2


@pytest.mark.slow
def test_a_first_prompt_shorter_than_the_cue_s_instructions_keeps_one_token(finished):
    assert sizes_of(finished("cue", first=5))[0] == 1


@pytest.mark.parametrize("start", [1, 4])
def test_the_probe_takes_the_steps_before_the_first_broadcast(start):
    settings = settings_for("max_tokens=4096", "method.step_tokens=256")
    schedule = settings.method.schedule.replace(start_step=start)
    settings = settings.replace(method=settings.method.replace(schedule=schedule))
    assert Workload(settings, 1, [4096] * settings.branches).probe_tokens() == 256 * start
