"""The model that runs is the one that the user named, from the first result to the last."""

import json
import shutil

import pytest
from safetensors.torch import load_file, save_file

from tests.support.command import lines_in, summary_of
from tests.support.hub_cache import cache_model

DOUBT = "do not show"


@pytest.fixture
def copy_of(tiny_qwen, tmp_path):
    def copy(name, change=lambda weights: weights, **sizes):
        folder = shutil.copytree(tiny_qwen, tmp_path / name)
        config = json.loads((folder / "config.json").read_text())
        (folder / "config.json").write_text(json.dumps(config | sizes))
        save_file(change(load_file(tiny_qwen / "model.safetensors")), folder / "model.safetensors")
        return folder

    return copy


def tuned(weights):
    name = next(name for name in weights if "v_proj" in name)
    return weights | {name: weights[name] * 1.05}


@pytest.mark.slow
def test_a_sweep_runs_only_the_served_model(remote, copy_of, tiny_qwen, tmp_path):
    wider, other = copy_of("wider", intermediate_size=4096), copy_of("tuned", tuned)
    done = remote.run(f"model.path={tiny_qwen},{wider},{other}", "-m")
    assert done.code == 1
    assert f"serves {tiny_qwen}, which has other layers than {wider}" in done.err
    assert f"serves {tiny_qwen}, which has other weights than {other}" in done.err
    assert sorted(map(lines_in, (tmp_path / "run").glob("model*"))) == [0, 0, 1]


@pytest.mark.slow
def test_the_same_model_under_another_path_is_fine(remote, copy_of, tiny_qwen, tmp_path, hub_cache):
    (tmp_path / "link").symlink_to(tiny_qwen)
    halved = copy_of("halved", lambda weights: {k: v.bfloat16() for k, v in weights.items()})
    snapshot = cache_model(hub_cache, "lab/toy", tiny_qwen, "main")
    paths = [tmp_path / "link", copy_of("copy"), halved, "lab/toy", snapshot, f"{tiny_qwen}/"]
    for repeats, path in enumerate(paths, 1):
        remote.info["model_path"] = str(path)
        done = remote.run(f"repeats={repeats}")
        assert (done.code, DOUBT in done.err) == (0, False), path


@pytest.mark.slow
@pytest.mark.parametrize("path", ["/elsewhere/checkpoint-500", "lab/private"])
def test_a_model_that_is_not_here_needs_the_user_s_word(remote, tmp_path, path):
    remote.info["model_path"] = path
    refused = remote.run("server.confirm_model=another")
    assert (refused.code, lines_in(tmp_path / "run")) == (1, 0)
    assert f"serves {path}, and the files on this machine {DOUBT}" in refused.err
    assert remote.run(refused.err.split()[-1]).code == 0
    origin = summary_of(tmp_path / "run")["origin"]
    assert (origin["served_as"], origin["is_users_word"]) == (path, True)


@pytest.mark.slow
def test_dummy_weights_need_the_user_s_word(remote, tmp_path):
    remote.info["load_format"] = "dummy"
    assert "add server.confirm_model=dummy" in remote.run().err
    assert remote.run("server.confirm_model=dummy").code == 0
    remote.info = {}
    assert "dummy weights was True, now False" in remote.run("repeats=2").err


@pytest.mark.slow
def test_equal_configs_on_the_hub_prove_nothing(remote, copy_of, hub_cache):
    (bare := copy_of("bare")).joinpath("model.safetensors").unlink()
    for branch in ("main", "tuned"):
        cache_model(hub_cache, "lab/toy", bare, branch)
    remote.info |= {"model_path": "lab/toy", "revision": "tuned"}
    assert "serves lab/toy@tuned, and" in remote.run("model.path=lab/toy").err


def test_a_preset_is_told_apart_without_its_files(remote):
    remote.info["model_path"] = "Qwen/Qwen3-8B"
    assert "serves Qwen/Qwen3-8B, which has other layers" in remote.run().err


@pytest.mark.slow
def test_a_router_is_asked_too(remote, copy_of):
    remote.answers = dict.fromkeys(["/server_info", "/get_server_info"], (404, {}))
    assert "does not say which model it serves" in remote.run().err
    remote.answers["/get_model_info"] = 200, {"model_path": str(copy_of("tuned", tuned))}
    assert "other weights" in remote.run("repeats=2").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"kv_cache_dtype": "fp8_e4m3"}, "kv_cache_dtype was auto, now fp8_e4m3"),
        ({"quantization": "fp8"}, "quantization was None, now fp8"),
        ({"quantization": "cpt_int8"}, "quantization was None, now cpt_int8"),
        ({"dtype": "half"}, "dtype was auto, now float16"),
        ({"context_length": 4096}, "context was 262144, now 4096"),
    ],
)
def test_a_resumed_run_refuses_another_precision_or_context(remote, tmp_path, change, named):
    remote.info = {"dtype": "bfloat16"}
    assert remote.run().code == 0
    before = summary_of(tmp_path / "run")
    remote.info |= change
    assert named in remote.run("repeats=2").err
    assert summary_of(tmp_path / "run") == before
    remote.info = {"kv_cache_dtype": "bf16", "dtype": "auto", "tp_size": 2}
    assert (remote.run("repeats=2").code, lines_in(tmp_path / "run")) == (0, 2)


@pytest.mark.slow
def test_a_resumed_run_refuses_another_confirmed_model(remote):
    remote.info["model_path"] = "/elsewhere/a"
    remote.run("server.confirm_model=/elsewhere/a")
    remote.info["model_path"] = "/elsewhere/b"
    done = remote.run("repeats=2", "server.confirm_model=/elsewhere/b")
    assert "served model was /elsewhere/a, now /elsewhere/b" in done.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "named"),
    [({"change": tuned}, "weights was"), ({"rms_norm_eps": 0.5}, "config or chat template was")],
)
def test_a_resumed_run_refuses_other_files_under_one_path(
    remote, copy_of, tmp_path, changes, named
):
    link = tmp_path / "latest"
    link.symlink_to(copy_of("first"))
    remote.info["model_path"] = str(link)
    assert remote.run(f"model.path={link}").code == 0
    link.unlink()
    link.symlink_to(copy_of("second", **changes))
    assert named in remote.run(f"model.path={link}", "repeats=2").err


@pytest.mark.slow
def test_after_an_update_of_the_hub_a_run_goes_on_with_its_commit(
    remote, copy_of, tiny_qwen, hub_cache, tmp_path
):
    first = cache_model(hub_cache, "lab/toy", tiny_qwen, "main")
    remote.info["model_path"] = "lab/toy"
    assert remote.run("model.path=lab/toy").code == 0
    later = shutil.copytree(copy_of("later", tuned), first.with_name("f" * 40))
    (first.parents[1] / "refs" / "main").write_text(later.name)
    pinned = f"model.revision={first.name}"
    assert pinned in remote.run("model.path=lab/toy", "repeats=2").err
    remote.info["revision"] = first.name
    done = remote.run("model.path=lab/toy", "repeats=2", f"model.revision='{first.name}'")
    assert (done.code, lines_in(tmp_path / "run")) == (0, 2)


@pytest.mark.slow
def test_a_run_stops_when_the_server_s_weights_are_updated(remote, tmp_path):
    remote.meta = lambda body: {"weight_version": "b" if lines_in(tmp_path / "run") else "a"}
    done = remote.run("repeats=3")
    assert (done.code, lines_in(tmp_path / "run")) == (1, 1)
    assert "weight_version changed from a to b" in done.err
    assert "weight_version was a, now b" in remote.run("repeats=3").err


@pytest.mark.slow
def test_a_context_below_max_tokens_must_be_accepted(remote):
    remote.info["context_length"] = 2000
    assert "accept that with model.context_length=2000" in remote.run("max_tokens=2001").err
    assert remote.run("max_tokens=2001", "model.context_length=2000").code == 0


@pytest.mark.slow
def test_a_server_that_shares_its_cache_between_problems_is_refused(remote):
    def cached(body):
        texts = [each.get("text") for each in remote.bodies]
        return {"cached_tokens": 20 if texts.count(body.get("text")) > 1 else 0}

    remote.meta = cached
    assert "ignores a request's extra_key" in remote.run().err
