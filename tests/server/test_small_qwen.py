"""The preset for Qwen3-0.6B, on a tiny model of its kind."""

import pytest

from cpt_sgl.folder.reader import RunReader
from tests.support.real import A_WHOLE_NOTE

pytestmark = pytest.mark.usefixtures("short_notes")


@pytest.mark.parametrize("method", ["cpt", "hybrid_cue"])
def test_the_preset_broadcasts_and_keeps_its_branches_cached(
    cpt, qwen, tiny_qwen, tmp_path, method
):
    keys = ["model=qwen3_0_6b", f"model.path={tiny_qwen}", f"server.url={qwen.url}"]
    keys += [f"method={method}", "method.pool.embedder=demo:minilm", "dataset.limit=1"]
    keys += ["branches=2", "max_tokens=560", "method.schedule.start_step=1", A_WHOLE_NOTE]
    assert cpt("run", *keys, f"output_dir={tmp_path}").code == 0
    (result,) = RunReader(tmp_path).results()
    assert [branch.tokens for branch in result.branches] == [560, 560]
    assert result.broadcasts > 0
    assert result.usage.cached_tokens > result.usage.prompt_tokens / 2
