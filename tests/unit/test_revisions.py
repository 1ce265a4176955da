"""The client and the server load the revision that the user named."""

import json
import shutil

import pytest

from cpt_sgl.config import load_settings
from cpt_sgl.errors import CptError
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.needs import Needs
from tests.support.hub_cache import COMMITS, cache_model

NAME = "Qwen/Qwen3-8B"
SPELLINGS = [
    "model.revision=tuned",
    f"model.revision={COMMITS['tuned']}",
    "+server.args.revision=tuned",
    "+server.args={revision:tuned}",
]


@pytest.fixture
def only_tuned(hub_cache, tiny_qwen):
    folder = cache_model(hub_cache, NAME, tiny_qwen, "tuned")
    template = folder / "chat_template.jinja"
    template.write_text("[tuned]" + template.read_text())
    return json.loads((folder / "config.json").read_text())


@pytest.mark.parametrize("revision", SPELLINGS)
def test_the_template_the_sizes_and_the_launch_follow_it_offline(cpt, only_tuned, revision):
    keys = [f"model.path={NAME}", revision, "method=parallel", "server.device=cpu"]
    assert "[tuned]" in cpt("prompt", *keys).out
    settings = load_settings(keys)
    assert architecture_of(settings.model).hidden == only_tuned["hidden_size"]
    assert f"--revision={settings.model.revision}" in plan_server(settings, Needs()).arguments(
        "", 1
    )


def test_main_is_the_default_and_a_missing_revision_is_named(cpt, only_tuned, hub_cache, tiny_qwen):
    cache_model(hub_cache, NAME, tiny_qwen, "main")
    main = cpt("prompt", f"model.path={NAME}", "method=parallel")
    assert (main.code, "[tuned]" in main.out) == (0, False)
    assert "model.revision=v2" in cpt("prompt", f"model.path={NAME}", "model.revision=v2").err


def test_two_revisions_and_a_folder_s_revision_are_refused(tiny_qwen, tmp_path):
    with pytest.raises(CptError, match="differ: give only"):
        load_settings(["model.revision=a", "+server.args.revision=b"])
    folder = shutil.copytree(tiny_qwen, tmp_path / "model")
    with pytest.raises(CptError, match="for a model on the hub"):
        load_settings([f"model.path={folder}", "model.revision=a"])
    assert load_settings([f"model.path={folder}", "+server.args.revision=a"]).model.revision is None
