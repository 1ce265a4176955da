"""`cpt estimate` ends branches where a run would, and says what it cannot know."""

import json
import shutil

import pytest

from tests.support.command import json_lines

PROMPT = 520


def estimate(cpt, *words):
    done = cpt("estimate", "--json", *words)
    assert done.code == 0, done.err
    return {line.get("job", line["name"]): line for line in json_lines(done.out)}


def flops(line):
    return line["flops"]["exact"]["computed"]


@pytest.mark.parametrize(
    "keys",
    [
        ["model.context_length=4096"],
        ["+server.args.context_length=4096"],
        ["+server.args.context-length=4096", "model.context_length=9000"],
    ],
)
def test_branches_end_at_the_context(cpt, keys):
    sizes = ["method=parallel", "branches=8"]
    capped = estimate(cpt, *sizes, *keys)["parallel"]
    as_long = estimate(cpt, *sizes, f"max_tokens={4096 - PROMPT}")["parallel"]
    assert (flops(capped), capped["warnings"]) == (pytest.approx(flops(as_long), rel=0.01), [])


def test_the_model_s_own_context_counts_also_in_a_sweep(cpt, tiny_qwen, tmp_path):
    model = shutil.copytree(tiny_qwen, tmp_path / "model")
    config = json.loads((model / "config.json").read_text())
    (model / "config.json").write_text(json.dumps(config | {"max_position_embeddings": 3000}))
    sweep = [f"model.path={model}", "hardware=h100", "method=parallel", "branches=4"]
    short, long = estimate(cpt, *sweep, f"max_tokens={3000 - PROMPT},30000").values()
    assert flops(long) == pytest.approx(flops(short), rel=0.01)


def test_no_layout_holds_more_than_its_branches_contexts(cpt):
    keys = ["model.context_length=6000", "branches=4", "workload.start_step=1"]
    assert max(line["kv_tokens"] for line in estimate(cpt, *keys).values()) <= 2 * 4 * 6000
