"""The model that runs is the one that the user named, or the run says that it cannot tell."""

import json
import shutil

import pytest
from safetensors.torch import load_file, save_file

from tests.support.command import lines_in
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
def test_a_model_that_is_not_here_is_named_in_a_warning(remote, tiny_qwen, path):
    remote.info["model_path"] = path
    done = remote.run()
    assert done.code == 0
    assert f"serves {path}, and the files on this machine {DOUBT}" in done.err
    assert f"priced as {tiny_qwen}" in done.err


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
        ({"kv_cache_dtype": "fp8_e4m3"}, "kv_cache_dtype=auto, and this one has fp8_e4m3"),
        ({"quantization": "fp8"}, "quantization=None, and this one has fp8"),
        ({"quantization": "cpt_int8"}, "cpu_weights=float32, and this one has int8"),
        ({"dtype": "half"}, "dtype=auto, and this one has float16"),
    ],
)
def test_a_resumed_run_refuses_another_precision(remote, tmp_path, change, named):
    assert remote.run().code == 0
    remote.info = change
    assert named in remote.run("repeats=2").err
    remote.info = {"kv_cache_dtype": "bf16", "tp_size": 2}
    assert (remote.run("repeats=2").code, lines_in(tmp_path / "run")) == (0, 2)


@pytest.mark.slow
def test_a_resumed_run_names_a_change_of_the_served_path(remote):
    remote.info["model_path"] = "/elsewhere/a"
    remote.run()
    remote.info["model_path"] = "/elsewhere/b"
    assert "began on /elsewhere/a and goes on with /elsewhere/b" in remote.run("repeats=2").err
