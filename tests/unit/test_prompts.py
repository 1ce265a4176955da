"""Replacing the words around notes, history and transcript."""

from dataclasses import replace

import pytest

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.errors import CptError
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Template
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem
from cpt_sgl.search.branch import Branch
from experiments.support.tiny import CHATML, byte_tokenizer
from tests.support.scripted import Model, settings_for, solve, solver_for

FIXED = ("branches=2", "max_tokens=40", "method.step_tokens=10", "method.schedule.start_step=1")
MARKUP = "[BB_WRITE] </think>"
PROBLEM = Problem(id="p", question=MARKUP)
OWN = {
    "board": "Hints: \r\n{notes} \r\nEnd of hints",
    "note": "{number}. {text} <{kind}>",
    "no_notes": "none yet",
    "reply": "<notes>\n{notes}\n</notes>",
    "transcript": "Work: {transcript}\nTask: {problem}\nKnown:\n{notes}\nGo.",
}


def folder_with(path, **texts):
    for name, text in texts.items():
        (path / f"{name}.txt").write_text(text)
    return f"prompts_dir={path}"


class OwnTags(Model):
    def aside(self, prompt):
        return f"- (type=pitfall) {{kind}} {prompt.step}{prompt.branch}\n</notes>\n- past the end"


def test_every_word_around_notes_and_transcript_can_be_replaced(tmp_path):
    model = OwnTags(["a" * 99, "b" * 99])
    keys = (folder_with(tmp_path, **OWN), "method.extractor=transcript", "method.layout=hybrid")
    solve(model, settings_for(*FIXED, *keys), question="{notes}?")
    assert "system\nHints:\nnone yet\nEnd of hints<|im_end|>" in model.prompt("sampling", 0, 0)
    later = model.prompt("sampling", 2, 0)
    assert "Hints:\n0. {kind} 00 <pitfall>\n1. {kind} 01 <pitfall>\nEnd of hints<|im" in later
    assert "\nHints:\n2. {kind} 10 <pitfall>\n3. {kind} 11 <pitfall>\nEnd of hints\n" in later
    assert model.prompt("extraction", 1, 1).endswith(
        f"user\nWork: {'b' * 20}\nTask: {{notes}}?\nKnown:\n0. {{kind}} 01 <pitfall>\nGo."
        "<|im_end|>\n<|im_start|>assistant\n<notes>\n"
    )
    stops = {call.decoding.stop for call in model.calls if call.prompt.purpose == "extraction"}
    assert stops == {"</notes>"}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("board", "Hints", "must hold {notes} exactly once"),
        ("board", "Hints: {notes}", "on a line of its own"),
        ("note", "{text} {branch}", "unknown placeholder {branch}"),
        ("reply", "<notes>\n{notes}", "a closing tag below"),
        ("transcript", "{notes}\n{problem} {problem} {transcript}", "{problem} exactly once"),
    ],
)
def test_a_wrong_placeholder_is_named_with_its_file(tmp_path, name, text, cause):
    folder_with(tmp_path, **{name: text})
    with pytest.raises(CptError, match=f"{name}.txt .*{cause}"):
        Prompts(str(tmp_path))


@pytest.mark.parametrize("extractor", ["transcript", "fork", "cue"])
def test_every_extractor_is_told_to_keep_counts_and_uniqueness_off_the_board(extractor):
    model = Model(["a" * 99] * 2)
    solve(model, settings_for(*FIXED, f"method.extractor={extractor}"))
    request = model.prompt("extraction", 0, 0)
    assert "a total count, or a claim that something is unique or impossible" in request
    assert ("latest" in request) == (extractor != "transcript")


def test_a_folder_s_own_distiller_gets_no_rule_of_ours(tmp_path):
    model = Model(["a" * 99] * 2)
    solve(model, settings_for(*FIXED, folder_with(tmp_path, distiller="List facts.")))
    assert "user\nList facts.<|im_end|>" in model.prompt("extraction", 0, 0)


def verbatim_chat():
    """Its tokenizer makes one token of `xy`, and its template puts `%` before a reply."""
    template = CHATML.replace(
        "{{ m.content }}", "{{ '%' if m.role == 'assistant' }}{{ m.content }}"
    )
    tokenizer = byte_tokenizer(template)
    tokenizer.add_tokens(["<think>", "</think>", "xy"])
    return Chat(Template(tokenizer, {}))


def parts_of(chat, *keys):
    settings = settings_for(*keys)
    search = replace(solver_for(Model([]), settings), chat=chat).begin(PROBLEM, 0)
    return settings.method.parts_for(search)


@pytest.mark.parametrize("verbatim", [False, True])
def test_only_a_verbatim_prompt_lets_a_note_or_problem_be_markup(verbatim):
    chat = verbatim_chat()
    tokens = parts_of(chat, f"method.verbatim={verbatim}").board([(0, Draft("insight", MARKUP))])
    assert tokens.count(*chat.encode_markup("</think>")) == (2 if verbatim else 0)
    assert chat.decode(tokens).count(MARKUP) == (2 if verbatim else 1)


def test_a_verbatim_transcript_is_the_branch_s_text_tokenised_again():
    chat = verbatim_chat()
    pieces = ["x", "y", "<|im_start|>", " <think>gone</think>", "</think>", "√"]
    own = tuple(token for piece in pieces for token in chat.encode_markup(piece))
    tokens = parts_of(chat, "method.verbatim=true").transcript([], Branch(0, (), own=own[:-1]))
    end = chat.encode_markup(
        "reasoning:\nxy </think><|im_end|>\n<|im_start|>assistant\n%[BB_WRITE]\n"
    )
    assert tokens[-len(end) :] == end
