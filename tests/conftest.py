import gc
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import yaml
from hypothesis import settings

# Two workers and their servers share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["CUDA_VISIBLE_DEVICES"] = ""
os.environ.pop("CPT_API_KEY", None)
gc.set_threshold(50_000)
# Hydra parses every config file anew for each job, and libyaml does that several times faster.
yaml.SafeLoader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

settings.register_profile("tests", deadline=None, database=None)
settings.load_profile("tests")


def pytest_configure():
    """Fetches the demo's models once. After that, no test waits for the hub or depends on it."""
    if "HF_HUB_OFFLINE" not in os.environ:
        fetch = "from cpt_sgl.model.demo import HUB_IDS, locate; list(map(locate, HUB_IDS))"
        subprocess.run([sys.executable, "-c", fetch], check=False)
    os.environ["HF_HUB_OFFLINE"] = "1"


def pytest_collection_finish():
    from tests.support import quick_hydra

    quick_hydra.install()
    # Imported modules stay for good, so the garbage collector need not walk them.
    gc.freeze()


def pytest_sessionfinish():
    gc.freeze()


@pytest.fixture(scope="session")
def tiny_qwen(tmp_path_factory):
    from experiments.support.tiny import save_model

    return save_model(tmp_path_factory.mktemp("qwen3"))


@pytest.fixture(scope="session")
def scripted_url(tiny_qwen):
    from experiments.support.scripted_server import Script, scripted_server

    with scripted_server(Script(str(tiny_qwen / "tokenizer.json"), notes=1)) as url:
        yield url


@pytest.fixture
def small(tiny_qwen, scripted_url, tmp_path):
    """Overrides for a quick run of the samples on the scripted server."""
    return [
        "model=demo",
        f"model.path={tiny_qwen}",
        f"server.url={scripted_url}",
        f"output_dir={tmp_path / 'run'}",
        "server.backoff=0.01",
    ]


@pytest.fixture
def remote(cpt, small, scripted_url):
    """The scripted server behind a proxy. Its `run` solves one problem there."""
    from tests.support.proxy import proxy

    with proxy(scripted_url) as server:
        sizes = ["method=parallel", "branches=2", "max_tokens=16", "dataset.limit=1"]
        server.run = lambda *keys: cpt("run", *small, *sizes, f"server.url={server.url}", *keys)
        yield server


@pytest.fixture
def cpt(capsys):
    """Runs the command in this process."""
    from cpt_sgl.cli import main
    from tests.support.command import Finished

    def run(*arguments):
        with patch.dict(os.environ):
            code = main([str(argument) for argument in arguments])
        return Finished(code, *capsys.readouterr())

    return run


def _others_files(variable, name):
    folder = Path(os.environ.get(variable) or Path(__file__).parents[2] / "shared" / name)
    if not folder.is_dir():
        pytest.skip(f"{variable} names no folder")
    return folder


@pytest.fixture
def real_problems():
    return _others_files("CPT_TEST_DATA", "data")


@pytest.fixture
def cases():
    return _others_files("CPT_TEST_CASES", "cases")


@pytest.fixture
def real_models():
    return _others_files("CPT_TEST_MODELS", "models")


@pytest.fixture
def hub_cache(tmp_path, monkeypatch):
    """An empty cache of the hub, for this process and those that it starts."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "hub"))
    return tmp_path / "hub"
