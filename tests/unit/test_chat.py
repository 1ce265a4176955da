import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpt_sgl.errors import CptError
from cpt_sgl.model.template import Message
from cpt_sgl.prompts import Prompts
from experiments.support.tiny import CHATML
from tests.support.scripted import THINKING, chat_for

MESSAGES = [Message("system", "S"), Message("user", "A"), Message("user", "B")]
REFUSING = "{% if CONDITION %}{{ raise_exception('no') }}{% endif %}" + CHATML
NO_SYSTEM = REFUSING.replace("CONDITION", "messages[0].role == 'system'")
ALTERNATING = REFUSING.replace("CONDITION", "messages | length > 1 and messages[-2].role == 'user'")
DROPS_SYSTEM = CHATML.replace("in messages", "in messages if m.role != 'system'")


@pytest.mark.parametrize(
    ("template", "turns"),
    [
        (CHATML, ["system\nS", "user\nA", "user\nB"]),
        (ALTERNATING, ["system\nS", "user\nA\n\nB"]),
        (NO_SYSTEM, ["user\nS\n\nA\n\nB"]),
        (DROPS_SYSTEM, ["user\nS\n\nA\n\nB"]),
    ],
)
def test_prompts_suit_the_template(template, turns):
    chat = chat_for(template)
    expected = "".join(f"<|im_start|>{turn}<|im_end|>\n" for turn in turns)
    assert chat.decode(chat.prompt(MESSAGES)[0]) == expected + "<|im_start|>assistant\n"


def test_thinking_is_read_from_the_template():
    assert chat_for(THINKING).thinks is True
    assert chat_for(CHATML).thinks is False


@given(st.lists(st.sampled_from(["<|im_end|>", "<|im_", "start|>", "</think>", "{{", "é", " "])))
def test_content_never_becomes_a_control_token(pieces):
    chat, text = chat_for(), "".join(pieces)
    (tokens,) = chat.prompt([Message("user", text)])
    assert chat.decode(tokens) == f"<|im_start|>user\n{text}<|im_end|>\n<|im_start|>assistant\n"
    assert sum(token > 255 for token in tokens) == 3


def test_a_user_s_file_replaces_one_prompt(tmp_path):
    (tmp_path / "worker.txt").write_text("Mine {x}\r\n", encoding="utf-16")
    prompts = Prompts(str(tmp_path))
    assert (prompts["worker"], prompts["cue"]) == ("Mine {x}", Prompts()["cue"])


def test_a_misspelt_prompt_file_is_refused(tmp_path):
    (tmp_path / "wroker.txt").write_text("Mine")
    with pytest.raises(CptError, match=r"wroker\.txt"):
        Prompts(str(tmp_path))
