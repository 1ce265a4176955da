"""`method=authors`, and texts that come from a checkout."""

import pytest

from cpt_sgl.errors import CptError
from cpt_sgl.prompts import Prompts
from tests.support.checkout import write_checkout
from tests.support.command import summary_of
from tests.support.scripted import Model, settings_for, solve

FIXED = ("branches=2", "max_tokens=40", "method.step_tokens=10", "method.schedule.start_step=1")


@pytest.fixture
def checkout(tmp_path):
    return f"prompts_dir={write_checkout(tmp_path / 'CPT')}"


def played(*keys):
    model = Model(["a" * 99, "b" * 99], lambda branch, step: [f"N{step}{branch}"])
    solve(model, settings_for(*keys))
    return model


def test_the_requests_hold_the_checkout_s_texts_and_no_word_of_ours(checkout):
    model = played("method=authors", checkout, *FIXED)
    worker = (
        "<|im_start|>system\n<hints>\n{}\n</hints><|im_end|>\n"
        "<|im_start|>user\nMind the hints.\n\nBox it: \\boxed{{}}.<|im_end|>\n"
        "<|im_start|>user\nQ?<|im_end|>\n<|im_start|>assistant\n"
    )
    assert model.prompt("sampling", 0, 1) == worker.format("bare")
    board = "0/insight: N00\n1/insight: N01"
    assert model.prompt("sampling", 1, 1) == worker.format(board) + "b" * 10
    assert model.prompt("extraction", 1, 1) == (
        "<|im_start|>system\nDistil it.\n<|im_end|>\n"
        f"<|im_start|>user\nA\n<mine>\n0/insight: N01\n</mine>\nQ?|{'b' * 20}\n<|im_end|>\n"
        "<|im_start|>assistant\n[BB_WRITE]\n"
    )


@pytest.mark.parametrize("method", ["cpt", "authors"])
@pytest.mark.parametrize("extractor", ["transcript", "fork", "cue"])
@pytest.mark.parametrize("layout", ["per_branch", "prefix", "append", "hybrid", "splice"])
def test_the_texts_work_with_every_layout_and_extractor(checkout, method, layout, extractor):
    keys = (f"method={method}", f"method.layout={layout}", f"method.extractor={extractor}")
    model = played(checkout, *keys, *FIXED)
    assert "2/insight: N10\n3/insight: N11\n</hints>" in model.prompt("sampling", 2, 0)
    assert model.prompt("extraction", 2, 0).count("Distil it.") == 1


def test_parallel_sampling_takes_the_rule_for_answers_alone(checkout):
    model = played("method=parallel", checkout, "branches=2", "max_tokens=9")
    assert model.prompt("sampling", 0, 0).startswith(
        "<|im_start|>system\nBox it: \\boxed{}.<|im_end|>\n<|im_start|>user\nQ?<|im_end|>"
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("WORKER_PROMPT =", "OTHER =", "must assign WORKER_PROMPT exactly once"),
        ("RULES =", "WORKER_PROMPT += 'x'\nRULES =", "must assign WORKER_PROMPT exactly once"),
        ('"Mind the hints.\\n"', "open('x').read()", "math.py, line 4: expected a plain text"),
        ('"Mind the hints.\\n"', "WORKER_PROMPT", "WORKER_PROMPT is defined by itself"),
        ("Mind the hints.", "", "worker.txt is empty"),
        ("def instructions():", "def instructions(:", "math.py, line 6: "),
        ("def generate_worker_writes", "def other", "must define the function generate_worker"),
        ("{question}", "", "must hold {problem} exactly once"),
        ('"role": "system"', '"role": "user"', "expected a system turn"),
        ('n["id"]', 'n["score"]', "expected a note's id, type or text"),
        ("%d/", "%d-", "a board and of a history differently"),
        ("\\nbare", "\\nnone", "BB_PLACEHOLDER is not a board without notes"),
        ('    lines.append("bare")\n', "", "expected two tags"),
    ],
)
def test_a_checkout_that_is_not_as_expected_is_refused_with_the_cause(tmp_path, old, new, cause):
    with pytest.raises(CptError, match="c1e1741") as refusal:
        Prompts(str(write_checkout(tmp_path, old, new)))
    assert cause in str(refusal.value)


def test_a_missing_file_of_a_checkout_is_named(tmp_path):
    (write_checkout(tmp_path) / "code/qwen/math.py").unlink()
    with pytest.raises(CptError, match=r"cannot read .*qwen/math\.py"):
        Prompts(str(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("has_checkout", [False, True])
def test_a_run_says_why_its_requests_are_not_the_authors(
    cpt, small, checkout, tmp_path, has_checkout
):
    keys = [checkout] if has_checkout else []
    assert cpt("run", *small, "method=authors", "dataset.limit=1", *keys).code == 0
    warnings = " ".join(summary_of(tmp_path / "run")["warnings"])
    assert ("our words" in warnings) != has_checkout
    assert ("differs from commit c1e1741" in warnings) == has_checkout
    assert "Qwen3 only" not in warnings


def test_only_the_whole_set_of_rules_is_labelled_as_the_authors():
    assert settings_for("method=authors").method.label == "authors per_branch + transcript"
    one_less = settings_for("method=authors", "method.pool.keep_shorter=false")
    assert one_less.method.label == "cpt per_branch + transcript"
