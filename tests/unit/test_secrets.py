"""Keys and other secrets stay where they belong, and a run folder grants nothing."""

import re

import httpx
import pytest

from cpt_sgl.config import load_settings
from cpt_sgl.errors import CptError
from cpt_sgl.runs.servers import Servers
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.needs import Needs
from tests.support.command import spawn

SECRETS = {
    "ssl_keyfile_password": "hunter2",
    "ssl-keyfile-password": "hunter2",
    "watermark_key_b": "hunter2",
    "model_loader_extra_config": "{login: hunter2}",
    "otlp_traces_endpoint": "'http://me:hunter2@collector'",
}


@pytest.fixture
def keys_of_launches(monkeypatch):
    keys = []
    monkeypatch.setattr("cpt_sgl.runs.servers.Server", lambda plan, key, log: keys.append(key))
    return keys


def test_each_launched_server_has_a_key_of_its_own(keys_of_launches, tiny_qwen):
    for _ in range(2):
        Servers(None).start(load_settings([f"model.path={tiny_qwen}"]))
    first, second = keys_of_launches
    assert first != second
    assert len(first) >= 32


def test_an_open_server_stays_on_loopback(keys_of_launches, tiny_qwen):
    keys = [f"model.path={tiny_qwen}", "server.host=0.0.0.0"]
    with pytest.raises(CptError, match="needs a key"):
        Servers(None, is_open=True).start(load_settings(keys))
    Servers(None, is_open=True).start(load_settings([*keys, "server.api_key=mine"]))
    assert keys_of_launches == ["mine"]


@pytest.mark.parametrize(("name", "value"), SECRETS.items())
def test_a_secret_flag_is_in_no_argument_and_no_config(tiny_qwen, name, value):
    settings = load_settings([f"model.path={tiny_qwen}", f"+server.args.{name}={value}"])
    plan = plan_server(settings, Needs())
    assert "hunter2" not in str([plan.arguments("m", 1), settings.model_dump(mode="json")])
    assert "hunter2" in str(plan.secret_arguments())


@pytest.mark.slow
def test_a_sweep_takes_a_secret_flag_from_the_environment_only(remote, tmp_path, monkeypatch):
    flag = "+server.args.ssl_keyfile_password="
    assert "from the environment" in remote.run("-m", flag + "hunter2").err
    assert "cannot be swept" in remote.run("-m", flag + "hunter2,other").err
    monkeypatch.setenv("MINE", "hunter2")
    assert remote.run("-m", flag + "${oc.env:MINE}", "--report").code == 0
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert [file for file in files if b"hunter2" in file.read_bytes()] == []


@pytest.mark.slow
def test_the_endpoint_keeps_its_clients_key_from_the_server(remote, tiny_qwen, monkeypatch):
    monkeypatch.setenv("CPT_API_KEY", "for-clients")
    keys = [f"model.path={tiny_qwen}", f"server.url={remote.url}", "method=parallel"]
    with spawn("api", *keys, "api.port=0") as process:
        try:
            ready = next(line for line in process.stdout if line.startswith("Ready"))
            answer = httpx.get(re.search(r"http\S+v1", ready)[0] + "/models", trust_env=False)
        finally:
            process.kill()
    assert (answer.status_code, remote.keys) == (401, {None})
