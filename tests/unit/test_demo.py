"""The demo's models and files, and the default embedder."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.model import demo
from tests.support.scripted import settings_for

NOTES = ["The sum of the roots is 12.", "The roots add up to 12.", "The triangle is isosceles."]
EMBED = f"""
import json, sys
from cpt_sgl.blackboard.embedder import Embedder
print(json.dumps(Embedder(sys.argv[1], "cpu")({NOTES}).tolist()))
"""


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """Stands in for the hub and the wheels. The hub has the files that a test puts into it."""
    monkeypatch.setattr("huggingface_hub.snapshot_download", lambda *_, **__: str(tmp_path))
    monkeypatch.setattr(demo, "_packaged_copy", lambda path: f"copy of {path}")
    monkeypatch.setattr(demo, "_from_the_hub", demo._from_the_hub.__wrapped__)
    return tmp_path


def fill(folder, names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()


@pytest.mark.slow
def test_the_default_embedder_loads_from_the_hub_and_equals_the_packaged_copy():
    if demo._from_the_hub(demo.HUB_MODELS["demo:minilm"]) is None:
        pytest.skip("the hub cannot be reached")
    default = settings_for("model=qwen3_4b", "method=cpt").method.pool.embedder
    assert default == "sentence-transformers/all-MiniLM-L6-v2"
    online = os.environ | {"HF_HUB_OFFLINE": "0"}
    command = [sys.executable, "-c", EMBED, default]
    done = subprocess.run(command, env=online, capture_output=True, text=True, check=True)
    vectors = np.array(json.loads(done.stdout))
    assert vectors[0] @ vectors[1] > 0.75
    assert vectors[0] @ vectors[2] < 0.5
    copy = Embedder(demo._packaged_copy("demo:minilm"), "cpu")
    np.testing.assert_allclose(vectors, copy(NOTES), atol=1e-5)


@pytest.mark.parametrize("path", ["demo:minilm", "demo:chat"])
def test_a_model_that_the_hub_has_comes_from_there(hub, path):
    fill(hub, demo.HUB_MODELS[path].files)
    assert demo.locate(path) == str(hub)


def test_the_copy_is_used_if_the_hub_delivers_only_a_part(hub):
    fill(hub, demo.HUB_MODELS["demo:minilm"].files[:-1])
    assert demo.locate("demo:minilm") == "copy of demo:minilm"


def test_a_copy_with_other_weights_is_not_used_in_silence(hub, monkeypatch, capsys):
    def unreachable(*_, **__):
        raise OSError("no route")

    monkeypatch.setattr("huggingface_hub.snapshot_download", unreachable)
    assert demo.locate("demo:chat") == "copy of demo:smollm2"
    assert "a copy in four bits is used" in capsys.readouterr().err


def test_model_demo_is_always_the_packaged_copy(hub):
    fill(hub, demo.HUB_MODELS["demo:chat"].files)
    assert demo.locate(settings_for("model=demo").model.path) == "copy of demo:smollm2"


def test_an_unknown_demo_model_is_refused_with_the_known_ones():
    with pytest.raises(CptError, match="demo:chat, demo:minilm, demo:smollm2"):
        demo.locate("demo:gpt")


@pytest.mark.slow
def test_the_demo_broadcasts_and_compares_both_methods(cpt, small, tmp_path):
    done = cpt("run", "experiment=demo", *small)
    assert done.code == 0
    for method in ("yardstick", "hybrid_cue"):
        (result,) = RunReader(tmp_path / "run" / f"method={method}").results()
        assert result.gold == "120"
        assert result.broadcasts > 0
        assert f"method={method}" in done.out.partition("tokens out")[2]


@pytest.mark.slow
def test_the_embedder_s_faster_layers_give_the_library_s_vectors():
    from sentence_transformers import SentenceTransformer

    plain = SentenceTransformer(demo.locate("demo:minilm"), device="cpu").encode(NOTES)
    np.testing.assert_allclose(Embedder("demo:minilm", "cpu")(NOTES), plain, atol=1e-6)
