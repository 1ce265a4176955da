"""A key that takes text keeps its value as it was typed."""

import pytest

from cpt_sgl.cli.solve import question_and_overrides
from cpt_sgl.config import load_settings
from tests.support.command import lines_in


@pytest.mark.parametrize(
    "text",
    ["2026_03_04", "1.10", "1e5", "12e4567", "+5", "007", "42", "true", "inf", "a/1_0", "1 0"],
)
def test_every_kind_of_text_key(text):
    keys = ["output_dir", "model.revision", "dataset.path", "method.pool.embedder"]
    found = load_settings(
        [*(f"{key}={text}" for key in keys), f"dataset.ignore_columns=[a,{text}]"]
    )
    texts = [found.output_dir, found.model.revision, found.dataset.path, found.method.pool.embedder]
    assert (texts, found.dataset.ignore_columns) == ([text] * 4, ("a", text))


def test_numbers_and_null_stay_what_they_are():
    found = load_settings(["max_tokens=10_000", "prompts_dir=null", "dataset.answer_base=1"])
    assert (found.max_tokens, found.prompts_dir, found.dataset.answer_base) == (10_000, None, 1)


@pytest.mark.slow
def test_a_run_and_a_sweep_keep_their_folder_s_name(remote, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert remote.run("output_dir=2026_03_04").code == 0
    assert remote.run("output_dir=1.10", "seed=0,1", "-m").code == 0
    assert lines_in(tmp_path / "2026_03_04") == lines_in(tmp_path / "1.10" / "seed=1") == 1


@pytest.mark.parametrize(
    ("words", "place"),
    [
        (["Why?", "model=demo"], 0),
        (["model=demo", "~seed", "Is x=3?", "+a.b=1"], 2),
        (["model=demo", "-"], 1),
        (["x=3, so what is 2x?", "model=demo"], 0),
    ],
)
def test_the_question_of_solve_may_follow_the_overrides(words, place):
    assert question_and_overrides(words) == (words[place], words[:place] + words[place + 1 :])
