"""What the user configured is what runs."""

import pytest

from cpt_sgl.config import compose, validate


@pytest.fixture
def settings_with(tmp_path):
    def compose_with(files, *overrides):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return validate(compose(overrides, config_dir=str(tmp_path)))

    return compose_with


@pytest.mark.parametrize(
    ("base", "step"), [("cpt", 384), ("hybrid_cue", 384), ("leap@_global_", 512)]
)
def test_a_method_of_one_s_own_keeps_the_model_s_sizes(settings_with, base, step):
    files = {"method/mine.yaml": f"defaults:\n  - {base}\n"}
    assert settings_with(files, "model=smollm3", "method=mine").method.step_tokens == step


def test_its_own_keys_win_over_them(settings_with):
    files = {"method/mine.yaml": "defaults:\n  - cpt\nstep_tokens: 100\n"}
    method = settings_with(files, "model=smollm3", "method=mine").method
    assert (method.step_tokens, method.board_size) == (100, 32)


def test_a_model_of_one_s_own_keeps_the_sizes_of_the_one_that_it_builds_on(settings_with):
    files = {"model/mine.yaml": "# @package _global_\ndefaults:\n  - smollm3\nbranches: 6\n"}
    settings = settings_with(files, "model=mine")
    assert (settings.branches, settings.method.step_tokens) == (6, 384)


def test_the_authors_keep_their_own_sizes_on_the_demo():
    settings = validate(compose(["model=demo", "method=authors"]))
    assert (settings.max_tokens, settings.method.step_tokens) == (128, 32)


def test_a_list_of_experiments_that_are_sweeps_is_refused(cpt, tmp_path):
    done = cpt("run", "-m", "experiment=compare,layouts", f"output_dir={tmp_path}")
    assert (done.code, "one experiment to each command" in done.err) == (1, True)
