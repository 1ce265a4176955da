"""Each model's own thinking format, in prompts, forks and grading."""

import json
from datetime import date

import pytest

from cpt_sgl import grade
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.preview import preview_requests
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Template
from cpt_sgl.records import Problem
from cpt_sgl.text.thinking import COMMON_FORMATS
from experiments.support.tiny import CHATML, byte_tokenizer
from tests.support.command import json_lines
from tests.support.scripted import THINKING, Model, chat_for, settings_for, solve
from tests.support.templates import (
    CHANNEL_CONTROLS,
    CHANNELS,
    EAGER,
    INSTRUCTING,
    NOVEL,
    SWITCHED_OFF,
    TAGGED,
)

ANALYSIS = "<|channel|>analysis<|message|>"
TO_FINAL = "<|end|><|start|>assistant<|channel|>final<|message|>"
PARALLEL = ("method=parallel", "branches=3", "max_tokens=200")


def texts(chat, *keys):
    return dict(preview_requests(settings_for(*keys), Problem(id="p", question="Q?"), chat))


@pytest.mark.parametrize(
    ("template", "start", "end"),
    [
        (CHANNELS, ANALYSIS, "<|channel|>final<|message|>"),
        (INSTRUCTING, "[THINK]", "[/THINK]"),
        (NOVEL, "(muse)", "(speak)"),
        (TAGGED, "<|inner_reasoning_start|>", "<|inner_reasoning_end|>"),
    ],
)
def test_the_format_is_found_in_the_template(template, start, end):
    chat = chat_for(template)
    assert chat.thinking.start == start
    assert chat.thinking.end == end
    assert chat.opens_thinking_itself is True


@pytest.mark.parametrize("form", COMMON_FORMATS, ids=lambda form: form.start)
def test_grade_knows_the_common_formats(form):
    thought = rf"{form.open} maybe \boxed{{1}}"
    assert not grade(thought, 1)
    assert not grade(thought + form.close + "no box", 1)
    assert grade(thought + form.close + r"\boxed{2}", 2)


def test_branches_cut_off_in_mid_thought_do_not_outvote_a_finished_one():
    cut_off = r"(muse) \boxed{7}" + "." * 999
    result, _ = solve(
        Model([cut_off, cut_off, r"(muse) (speak) \boxed{42}"]),
        settings_for(*PARALLEL),
        template=NOVEL,
    )
    assert ([b.answer for b in result.branches], result.warnings) == ([None, None, "42"], [])
    assert result.thinking_format.end == "(speak)"


@pytest.mark.parametrize("opening", ["<|mull_reasoning|>", "<ponder>"])
def test_a_format_that_we_did_not_recognise_is_reported(opening):
    result, _ = solve(Model([f"{opening} hm"] * 3), settings_for(*PARALLEL))
    assert opening in result.warnings[0] and "model.thinking" in result.warnings[0]


def test_a_fork_closes_the_thought_and_writes_in_the_final_channel():
    shown = texts(chat_for(CHANNELS))
    added = shown["extraction"].removeprefix(shown["worker"])
    assert added.startswith(
        f"{ANALYSIS}(sampling by branch 0 in step 0){TO_FINAL}<|end|><|start|>user"
    )
    assert added.endswith(f"{TO_FINAL}[BB_WRITE]\n")
    assert "only from the last 2 paragraphs" in shown["extraction_later"]


@pytest.mark.parametrize("method", ["cpt", "parallel", "deepconf", "leap"])
def test_every_method_keeps_the_template_s_instruction_and_leaves_no_empty_turn(method):
    assert "Draft in [THINK]" in texts(chat_for(INSTRUCTING), f"method={method}")["worker"]
    assert texts(chat_for(EAGER), f"method={method}")["worker"].count("<A>") == 1


@pytest.mark.parametrize(
    ("template", "start"),
    [(CHANNELS, f"{ANALYSIS}I am solving"), (THINKING, "\n<think>\nI am solving"), (CHATML, "\n")],
)
def test_leap_writes_only_within_the_thinking(template, start):
    worker = texts(chat_for(template), "method=leap")["worker"].rpartition("assistant")[2]
    assert worker.startswith(start) and (template != CHATML or worker == start)


def test_thinking_that_is_off_and_an_unused_argument_get_a_warning():
    def warnings(**arguments):
        return list(Chat(Template(byte_tokenizer(SWITCHED_OFF), arguments)).warnings())

    assert "template_args.thinking=true" in warnings()[0]
    assert warnings(thinking=True) == []
    assert "does not use model.template_args.enable_thinking" in warnings(enable_thinking=True)[1]


def test_the_prompt_command_uses_the_preset_s_options_and_a_given_template(cpt, tmp_path):
    byte_tokenizer(None, CHANNEL_CONTROLS).save_pretrained(tmp_path)
    keys = ["model=gpt_oss_20b", f"model.path={tmp_path}", "--json"]
    assert "model.chat_template" in cpt("prompt", *keys).err
    (tmp_path / "own.jinja").write_text(CHANNELS)
    keys.append(f"model.chat_template={tmp_path / 'own.jinja'}")
    lines = json_lines(cpt("prompt", *keys, "model.date=2031-02-03").out)
    assert [line["request"] for line in lines][:2] == ["worker", "extraction"]
    assert "Date: 2031-02-03 Effort: high" in lines[0]["text"]
    assert "is not one token" in cpt("prompt", *keys, "sampling.stop_tokens=[ab]").err


@pytest.mark.parametrize("penalty", ["presence", "frequency", "repetition"])
def test_a_penalty_is_refused_where_a_branch_has_chunks(penalty):
    with pytest.raises(CptError, match="start again in every chunk"):
        settings_for(f"sampling.{penalty}_penalty=1.5")


@pytest.mark.slow
def test_every_real_template(real_models):
    for name, family in json.loads((real_models / "families.json").read_text()).items():
        source = (real_models / "templates" / f"{name}.jinja").read_text()
        tokenizer = byte_tokenizer(source, [*family["controls"], family["eos"]])
        tokenizer.bos_token = family["bos"]
        switch = {"DeepSeek-V3.1": {"thinking": True}, "Gemma-4-31B": {"enable_thinking": True}}
        assert bool(list(Chat(Template(tokenizer, {})).warnings())) == (name in switch), name
        chat = Chat(Template(tokenizer, switch.get(name, {}), date(2001, 2, 3)))
        assert not list(chat.warnings()), name
        if not family["open"]:
            continue
        assert (chat.thinking.start, chat.thinking.close.strip()) == (
            family["open"].strip(),
            family["close"].strip(),
        ), name
        shown = texts(chat)
        if chat.thinks or chat.opens_thinking_itself:
            assert f"step 0){chat.thinking.close}" in shown["extraction"], name
            reply = shown["extraction"].removesuffix("[BB_WRITE]\n")
            assert reply.rstrip().endswith(chat.thinking.end), name
        else:
            assert name == "Phi-4-mini-reasoning", "only its template shows no sign of thinking"
        assert str(date.today().year) not in shown["worker"], name
