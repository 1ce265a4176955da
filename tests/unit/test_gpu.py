"""What a GPU machine gets, with a stand-in for nvidia-smi."""

import sys
from pathlib import Path

import pytest

from cpt_sgl.config import Command
from cpt_sgl.config.sweep import plan_sweep
from cpt_sgl.cost.server_sizes import given_pool
from cpt_sgl.doctor import machine as doctor
from cpt_sgl.errors import CptError
from cpt_sgl.runs.environment import describe_environment
from cpt_sgl.server import machine, toolkit
from cpt_sgl.server.devices import describe_hardware
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.launch import failure_in
from cpt_sgl.server.needs import Needs
from tests.support.proxy import is_a_problem_s, proxy
from tests.support.scripted import settings_for


@pytest.fixture
def gpus(tmp_path, monkeypatch):
    """Gives the machine eight GPUs, and no other tool."""

    def install(name="H800", version="9.0", driver="550.54", memory="81920"):
        facts = f"{driver}, {version}, {memory}, {name}"
        tool("nvidia-smi", "".join(f"echo '{i}, GPU-{i}f, {facts}'\n" for i in range(8)))

    def tool(name, script=""):
        (tmp_path / "bin").mkdir(exist_ok=True)
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}")
        (tmp_path / "bin" / name).chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    monkeypatch.setattr(machine, "_torch_cuda", lambda: (False, "13.0"))
    install.tool = tool
    return install


def plan(*keys, grafts=False):
    return plan_server(settings_for(*keys), Needs(grafts=grafts))


def test_an_old_driver_is_refused_and_never_becomes_a_cpu_run(gpus, cpt, tiny_qwen):
    gpus()
    done = cpt("serve", f"model.path={tiny_qwen}")
    assert done.code == 1
    assert "needs driver 580 or later, and this machine has driver 550.54" in done.err


@pytest.mark.parametrize(("reported", "gigabytes"), [("24576", 24), ("[N/A]", None)])
def test_a_gpu_s_memory_is_known_if_it_reports_it(gpus, reported, gigabytes):
    gpus(memory=reported)
    assert machine.visible_gpus()[0].memory_gb == gigabytes


def test_a_cpu_server_and_a_user_who_hides_the_gpus_see_none(gpus, monkeypatch):
    gpus()
    assert plan("server.device=cpu").environment["CUDA_VISIBLE_DEVICES"] == ""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert plan().flags["device"] == "cpu"


@pytest.mark.parametrize("own", [None, "GOMP_SPINCOUNT", "OMP_WAIT_POLICY"])
def test_a_cpu_server_spins_briefly_unless_the_user_says_how_to_wait(monkeypatch, own):
    monkeypatch.setattr("os.environ", {own: "any"} if own else {})
    assert ("GOMP_SPINCOUNT" in plan("server.device=cpu").environment) == (own is None)


def test_the_demo_needs_no_gpu_that_works(gpus):
    gpus()
    jobs = plan_sweep(Command(["experiment=demo"]), multirun=False).jobs
    assert {plan_server(job, Needs()).flags["device"] for job in jobs} == {"cpu"}


def test_a_missing_compiler_is_named_and_our_own_ninja_is_found(gpus):
    with pytest.raises(CptError, match=r"lacks c\+\+ \(install g\+\+\)$"):
        toolkit.working_toolkit("9.0")


def test_missing_headers_of_python_are_named_before_a_launch(monkeypatch, tmp_path):
    monkeypatch.setattr("sysconfig.get_path", lambda *_: str(tmp_path))
    monkeypatch.setenv("CXX", "env c++")
    with pytest.raises(CptError, match=r"Python\.h: No such file.* python3\.\d+-dev"):
        toolkit.working_toolkit("9.0")


def test_a_failed_start_shows_the_compiler_s_own_line():
    compiler = "/tmp/x/cuda_utils.c:5:10: fatal error: Python.h: No such file or directory"
    python = "subprocess.CalledProcessError: Command '['/usr/bin/gcc']' returned non-zero exit"
    log = [compiler, "compilation terminated.", "Traceback:", python, "EOFError"]
    assert failure_in(log, 1) == f"{compiler}\n{python}"


def test_yarn_is_refused_for_splice_without_the_model_s_files():
    with pytest.raises(CptError, match=r"splice cannot work with .*yarn"):
        plan("model=r1_0528_qwen3_8b", "server.splice=true", "server.device=cuda")


@pytest.mark.parametrize(
    ("keys", "pool"),
    [
        (["server.device=cpu"], 32_000),
        (["server.device=cpu", "server.kv_tokens=900"], 900),
        (["server.device=cuda"], None),
    ],
)
def test_a_preset_s_small_pool_is_for_a_cpu_alone(keys, pool):
    assert plan("model=smollm3", *keys).flags["max_total_tokens"] == pool
    assert given_pool(settings_for("model=smollm3", *keys).server) == pool


@pytest.mark.slow
def test_pip_s_toolkit_builds_a_kernel_and_the_server_is_told_of_it(monkeypatch, tmp_path):
    for name in ("CUDA_HOME", "CUDA_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(machine, "_torch_cuda", lambda: (True, "13.0"))
    home = Path(machine.gpu_environment()["CUDA_HOME"])
    assert home.is_relative_to(tmp_path), toolkit.build_fault(toolkit.pip_toolkit(), None)
    assert (home / "bin" / "nvcc").resolve().is_relative_to(Path(sys.prefix).resolve())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "fault"),
    [
        ("", "compiling failed: no output"),
        ("echo 'error: old headers'; exit 1", "compiling failed: error: old headers"),
        ('exec {pip}/bin/nvcc "$@"', "linking failed: .*cudart"),
    ],
)
def test_a_file_called_nvcc_is_not_enough(monkeypatch, tmp_path, script, fault):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    # Another libcudart may lie where the linker looks by itself.
    monkeypatch.setenv("CXX", str(tmp_path / "bin" / "c++"))
    (tmp_path / "bin").mkdir()
    scripts = {"nvcc": script, "c++": 'exec c++ -nostdlib --sysroot=/nowhere "$@"'}
    for name, text in scripts.items():
        (tmp_path / "bin" / name).write_text("#!/bin/sh\n" + text.format(pip=toolkit.pip_toolkit()))
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.delenv("LIBRARY_PATH", raising=False)
    with pytest.raises(CptError, match=f"{fault}.*Unset CUDA_HOME"):
        toolkit.working_toolkit("9.0")


@pytest.mark.parametrize(
    ("version", "grafts", "backend"),
    [
        ("9.0", False, None),
        ("9.0", True, None),
        ("10.0", False, None),
        ("10.0", True, "flashinfer"),
    ],
)
def test_sglang_chooses_the_backend_unless_splice_needs_small_pages(gpus, version, grafts, backend):
    gpus(version=version)
    assert plan(grafts=grafts).flags["attention_backend"] == backend


def test_a_run_is_labelled_by_the_devices_that_it_used(gpus, monkeypatch):
    def label(**flags):
        facts = ServerFacts(flags=flags)
        return describe_hardware(describe_environment("http://127.0.0.1:1", facts, 1))

    gpus()
    assert (label(device="cuda"), label(device="cuda", tp_size=8)) == (
        "1 × H800",
        "8 × H800 (tp_size=8)",
    )
    assert "H800" not in label(device="cpu")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,GPU-5")
    assert len(machine.visible_gpus()) == 2


def test_each_check_of_the_machine_can_fail(gpus, monkeypatch):
    gpus()
    monkeypatch.setattr(doctor, "version", lambda name: "0.6.0")
    monkeypatch.setattr(doctor, "free_host_bytes", lambda: 2**30)
    found = {name: check.status for name, check in doctor.check_machine("cuda") if check.advice}
    assert found == dict.fromkeys(["SGLang", "driver", "build tools"], "failure") | {
        "memory": "warning"
    }


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cpt", "leap"])
def test_every_kind_of_request_is_rehearsed_before_the_first_problem(
    cpt, small, scripted_url, method
):
    def kind(body):
        keys = ("temperature", "top_p", "top_k", "min_p", "regex")
        return tuple(body["sampling_params"][key] for key in keys)

    with proxy(scripted_url) as seen:
        cpt("run", *small, f"method={method}", "dataset.limit=1", f"server.url={seen.url}")
    bodies = [body for body in seen.bodies if "input_ids" in body]
    first = [is_a_problem_s(body) for body in bodies].index(True)
    assert set(map(kind, bodies[:first])) == set(map(kind, bodies[first:]))
    assert bodies[1]["input_ids"][:-2] == bodies[0]["input_ids"], "no cache hit"


def test_a_flag_for_sglang_s_own_chat_endpoint_names_our_key():
    with pytest.raises(CptError, match=r"set model\.chat_template"):
        plan("+server.args.chat_template=x.jinja")
