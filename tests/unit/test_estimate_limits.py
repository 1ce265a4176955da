"""`cpt estimate` ends branches where a run would, and says what it cannot know."""

import json
import shutil
import sys

import pytest

from cpt_sgl.extend import CptMethod
from tests.support.command import json_lines

PROMPT = 520


class Pruned(CptMethod):
    def run(self, attempt):
        list(self.steps(attempt))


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


@pytest.mark.slow
def test_a_method_on_cpt_is_priced_as_cpt_and_is_never_the_fastest(cpt, monkeypatch):
    monkeypatch.setitem(sys.modules, "own_methods", sys.modules[__name__])
    sizes = ["hardware=h100", "branches=4", "max_tokens=5000", "method.layout=hybrid"]
    own = [*sizes, "method.name=pruned", "+method._target_=own_methods.Pruned"]
    plain, pruned = (estimate(cpt, *keys)["hybrid + fork"] for keys in (sizes, own))
    assert (flops(pruned), pruned["seconds"]) == (flops(plain), plain["seconds"])
    assert (
        pruned["approximation"] == "There is no model of pruned; this is plain CPT with its keys."
    )
    assert flops(estimate(cpt, *own, "seed=0,1")["seed=0"]) == flops(plain)
    assert "Fastest" not in cpt("estimate", *own, "seed=0,1").out
    assert "problem: method=cpt." in cpt("estimate", *sizes[:3], "method=cpt,leap").out


@pytest.mark.slow
def test_a_run_that_was_cut_off_or_never_broadcast_is_no_basis(cpt, small, tmp_path):
    def warnings(name, *keys):
        folder = tmp_path / name
        cpt("run", *small, "dataset.limit=1", "branches=2", f"output_dir={folder}", *keys)
        return " ".join(estimate(cpt, "--from", folder)["parallel"]["warnings"]), folder

    said, _ = warnings("silent", "method.schedule.enabled=false")
    assert "2 of the 2 branches that were played had been cut off" in said
    assert "1 of the 1 results that were played had no broadcast" in said
    said, folder = warnings("shared", "method.schedule.start_step=1")
    assert ("cut off" in said, "no broadcast" in said) == (True, False)
    results = folder / "results.jsonl"
    results.write_text(results.read_text().replace('"length"', '"stop"'))
    assert estimate(cpt, "--from", folder)["parallel"]["warnings"] == []
