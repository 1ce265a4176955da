"""Each number in the settings is taken up to the end of its range, and refused beyond it."""

import re

import pytest
from pydantic import ValidationError

from cpt_sgl.errors import CptError
from cpt_sgl.methods.limits import check_sizes
from cpt_sgl.settings import describe_errors
from tests.support.scripted import settings_for

# For each key, values that are taken and values that are refused.
RANGES = {
    "branches": ([1], [0, True, 2.0, "2"]),
    "seed": ([0], [-1, True]),
    "prompts_edition": ([1, 3], [0, 4, True]),
    "output_dir": (["a"], [""]),
    "early_stop_confidence": ([0.51, 0.99], [0.5, 1]),
    "sampling.temperature": ([0], [-0.1, True, float("inf")]),
    "sampling.top_p": ([0.01, 1], [0, 1.01, True]),
    "sampling.top_k": ([-1, 1], [-2, 0, True]),
    "sampling.min_p": ([0, 1], [-0.01, 1.01, True]),
    "sampling.presence_penalty": ([-2, 2], [-2.01, 2.01, True]),
    "sampling.repetition_penalty": ([0.01, 2], [0, 2.01, True]),
    "model.path": (["a"], [""]),
    "model.revision": (["a", 1], [""]),
    "dataset.answer_base": ([0, 1], [-1, 2]),
    "server.port": ([1, 65535], [0, 65536]),
    "server.host_cache": ([0, 1000, "auto"], [-0.1, 1000.1, True, "all"]),
    "server.drafts": ([0, 2, 16], [-1, 1, 17, 2.0]),
    "server.timeout": ([0.01], [0]),
    "server.url": (["https://a:1"], ["ftp://a", "http://", "http://a:0", "http://me@a"]),
    "workload.length_mu": ([0, 20], [-0.1, 20.1]),
    "workload.length_sigma": ([0, 5], [-0.1, 5.1]),
    "workload.tokens_per_step": ([1], [0.99, True]),
    "api.port": ([0, 65535], [-1, 65536]),
    "hardware.kv_read_tb_s": ([0.01], [0, True]),
}


@pytest.fixture(scope="module")
def settings():
    return settings_for("hardware=h100")


def fault_of(settings, key, value):
    *path, name = key.split(".")
    section = getattr(settings, *path) if path else settings
    try:
        type(section).model_validate(dict(section) | {name: value})
    except ValidationError as error:
        return describe_errors(error, *path)
    return None


@pytest.mark.parametrize("key", RANGES)
def test_the_ends_of_a_range(settings, key):
    taken, refused = RANGES[key]
    assert [fault_of(settings, key, value) for value in taken] == [None] * len(taken)
    for value in refused:
        assert key.split(".")[-1] in (fault_of(settings, key, value) or ""), value


def test_a_fault_shows_the_value_unless_it_is_a_secret(settings):
    assert fault_of(settings, "server.retries", -7).startswith("server.retries=-7: ")
    for key in ("server.api_key", "api.key"):
        assert re.fullmatch(rf"{key}: [^7]*", fault_of(settings, key, [777]))


@pytest.mark.parametrize(
    ("key", "most", "others", "step_tokens"),
    [
        ("branches", 4096, {}, 2048),
        ("max_tokens", 2_000_000, {}, 2048),
        ("max_tokens", 10_000, {}, 1),
        ("repeats", 1000, {}, 2048),
        ("concurrency", 1024, {"branches": 1}, 2048),
        ("concurrency", 128, {"branches": 64}, 2048),
    ],
)
def test_a_run_may_be_as_large_as_its_limit(settings, key, most, others, step_tokens):
    check_sizes(settings.replace(**others, **{key: most}), step_tokens)
    with pytest.raises(CptError, match=f"{key}.*beyond the limit"):
        check_sizes(settings.replace(**others, **{key: most + 1}), step_tokens)
