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


@pytest.mark.slow
def test_the_default_embedder_loads_from_the_hub_and_equals_the_demo_s():
    default = settings_for("model=qwen3_4b", "method=cpt").method.pool.embedder
    assert default == demo.HUB_IDS["demo:minilm"]
    online = os.environ | {"HF_HUB_OFFLINE": "0"}
    command = [sys.executable, "-c", EMBED, default]
    done = subprocess.run(command, env=online, capture_output=True, text=True, check=True)
    vectors = np.array(json.loads(done.stdout))
    assert vectors[0] @ vectors[1] > 0.75
    assert vectors[0] @ vectors[2] < 0.5
    np.testing.assert_allclose(vectors, Embedder("demo:minilm", "cpu")(NOTES), atol=1e-5)


@pytest.mark.slow
def test_without_the_hub_the_demo_stops_and_says_so(cpt, hub_cache, tmp_path):
    demo._download.cache_clear()
    done = cpt("run", "model=demo", f"output_dir={tmp_path / 'run'}")
    assert done.code != 0
    assert "cannot download HuggingFaceTB/SmolLM2-135M-Instruct from the Hugging Face" in done.err
    assert "The demo needs the hub once" in done.err


def test_an_unknown_demo_model_is_refused_with_the_known_ones():
    with pytest.raises(CptError, match="demo:smollm2, demo:chat, demo:minilm"):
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
