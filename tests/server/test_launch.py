"""Commands that launch their own server."""

import re
import signal
import socket
from argparse import ArgumentParser

import psutil
import pytest

from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.settings import FLAG_ALIASES
from tests.support.command import spawn, wait_for
from tests.support.real import Real

pytestmark = pytest.mark.xdist_group("launch")


def descendants():
    return {p for p in psutil.Process().children(recursive=True) if "sglang" in p.name()}


def test_a_demo_sweep_shares_one_server_and_broadcasts_the_model_s_own_notes(cpt, tmp_path):
    before = descendants()
    small = ["dataset.limit=1", "branches=2", "max_tokens=72", "sampling.ignore_eos=true"]
    small += ["server.kv_tokens=8192"]
    sweep = ["-m", "method.layout=prefix,splice", "share_probe=true", f"output_dir={tmp_path}"]
    done = cpt("run", "model=demo", *small, *sweep)
    assert (done.code, done.err.count("Starting SGLang")) == (0, 1), done.err
    assert "shows costs, not accuracy" in done.out
    assert re.search(r"step \d +broadcast +running 2/2 +notes \d +cache hits \d", done.err)
    for run in find_runs(tmp_path):
        (result,), trace = run.results(), RunReader(run.path).trace("apples", 0)
        (broadcast,) = trace.steps[1].broadcasts
        assert len(trace.notes[broadcast.notes[0]].text.split()) > 2
        assert result.warnings == []
    assert descendants() == before


def test_ctrl_c_takes_the_server_down(tiny_qwen, tmp_path):
    long = ["model=demo", f"model.path={tiny_qwen}", "method=parallel", "max_tokens=7000"]
    with spawn("solve", "Why?", *long, f"output_dir={tmp_path}") as process:
        log = tmp_path / "server.log"
        wait_for(lambda: log.exists() and "#running-req: 4" in log.read_text(), 600)
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        output = process.communicate()[0]
    assert process.returncode == 130
    assert "Traceback" not in output
    assert len(family) > 2
    assert not [p for p in family if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


def test_nothing_can_take_the_port_while_the_server_loads(tiny_qwen):
    with Real(tiny_qwen) as loading:
        port = int(loading.url.rpartition(":")[2])
        with pytest.raises(OSError, match="in use"):
            socket.create_server(("127.0.0.1", port))
    socket.create_server(("127.0.0.1", port)).close()


def test_a_failed_start_shows_the_cause_from_the_log(cpt, tiny_qwen):
    # Only the server finds this obstacle.
    unfit = ["model.context_length=999999999", "server.device=cpu"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = f"server.port={taken.getsockname()[1]}"
        assert "choose another server.port" in cpt("serve", f"model.path={tiny_qwen}", port).err
    done = cpt("serve", f"model.path={tiny_qwen}", port, *unfit)
    message = done.err.rpartition("error: the server did not start: ")[2]
    assert done.code == 1
    assert "context_length (999999999) is greater than the derived" in message
    assert "Traceback" not in message


@pytest.mark.parametrize(("alias", "name"), FLAG_ALIASES.items())
def test_our_aliases_are_sglang_s(alias, name):
    from sglang.srt.server_args import ServerArgs

    ServerArgs.add_cli_args(parser := ArgumentParser())
    given = parser.parse_args(["--model-path=m", f"--{alias.replace('_', '-')}=3"])
    assert str(getattr(given, name)) == "3"
