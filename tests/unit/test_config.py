import subprocess
import sys
from pathlib import Path

import hydra
import pytest
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cpt_sgl.config import Command, compose, load_settings, override, validate
from cpt_sgl.config.loader import CONF_DIR
from cpt_sgl.config.sweep import plan_sweep, split_jobs
from cpt_sgl.errors import CptError
from cpt_sgl.runtime import entry
from cpt_sgl.runtime.main import parse
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import Section
from experiments.install_check import BYSTANDER


def test_the_defaults_are_the_paper_s():
    chosen = load_settings()
    method, schedule = chosen.method, chosen.method.schedule
    assert (chosen.branches, chosen.max_tokens, method.step_tokens) == (64, 38912, 2048)
    assert (method.layout, method.board_size, method.pool.tau_dup) == ("prefix", 512, 0.75)
    assert (schedule.window, schedule.tau_start, schedule.tau_stop) == (3, 0.4, 0.1)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ("brnches=3", "unknown key brnches"),
        ("+method.layuot=append", "unknown key method.layuot"),
        ("branches=0", "branches=0"),
        ("method.schedule.tau_stop=0.4", "must be below tau_start"),
        ("method.layout=sideways", "'prefix'"),
        ("method=guess", "leap"),
        ("server.url=localhost:30000", "http://"),
        ("dataset.path=a(b", "cannot read the override"),
        ("branches=10000000", "beyond the limit of 4,096"),
        ("method.step_tokens=1", "beyond the limit of 10,000"),
    ],
)
def test_bad_settings_are_refused_before_anything_starts(
    cpt, wrong, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    commands = [["run"], ["solve", "Why?"], ["serve"], ["estimate"], ["doctor"], ["prompt"]]
    done = cpt(*commands[len(wrong) % len(commands)], wrong)
    assert done.code == 1, done.err
    assert message in done.err, done.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("key", ["server.api_key", "api.key"])
def test_a_refusal_does_not_show_a_secret(key):
    with pytest.raises(CptError, match=key) as refusal:
        load_settings([f"{key}=[777]"])
    assert "777" not in str(refusal.value)


def test_a_sweep_is_checked_whole_before_its_first_job(cpt, small, tmp_path):
    assert cpt("run", "-m", *small, "branches=2,0").code == 1
    assert "jobs of a sweep" in cpt("run", "-m", *small, "seed=range(0,1000000000)").err
    assert not (tmp_path / "run").exists()


def test_the_version_is_shown(cpt, capsys):
    with pytest.raises(SystemExit):
        cpt("--version")
    assert capsys.readouterr().out == "cpt_sgl 0.2.0 (sglang 0.5.23)\n"


@pytest.mark.slow
@settings(max_examples=10)
@example("aé")
@given(st.text("ab ${}\\'\",=[]:é1", min_size=1))
def test_text_stays_text_in_an_override(text):
    assert load_settings([override("model.name", text)]).model.name == text


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", sorted((CONF_DIR / "experiment").glob("*.yaml")), ids=lambda f: f.stem
)
def test_every_experiment_composes(file):
    overrides = [f"experiment={file.stem}"]
    if file.stem == "injection":
        overrides.append("method.inject.source=x")
    if file.stem == "main":
        overrides += ["dataset=aime25", "model=qwen3_4b", "branches=8"]
    if file.stem == "layouts":
        overrides.append("method.extractor=cue")
    jobs = plan_sweep(Command(overrides), multirun=False).jobs
    assert jobs
    if file.stem in ("information", "pools"):
        assert {job.method.extractor for job in jobs} == {"transcript"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["model=demo,qwen3_4b,gpt_oss_20b", "method=leap,cpt,hybrid_cue", "hardware=h100"],
        ["sampling={top_k:5},{top_p:0.5}", "+server.args.page_size=4,8", "dataset={limit:2}"],
        ["max_tokens=64,96", "++max_tokens=80", "branches=2,3", "seed=${branches}"],
        ["experiment=layouts", "method.layout=append", "~seed", "+seed=3", "hydra.verbose=a"],
        ["+extra@workload=long,short", "model=demo,qwen3_4b"],
        ["+extra=everywhere,elsewhere", "model=demo,qwen3_4b"],
    ],
    ids=lambda words: words[0],
)
@pytest.mark.parametrize("found_by", ["config_dir", "searchpath"])
def test_a_sweep_s_jobs_are_what_hydra_composes_one_by_one(overrides, found_by, tmp_path):
    (tmp_path / "extra").mkdir()
    for name, text in {
        "long": "length_mu: 11",
        "short": "note_tokens: 7",
        "everywhere": "# @package _global_\nsampling: {top_k: 3}\nrepeats: ${branches}",
        "elsewhere": "# @package _global_\nworkload: {first_notes: 9}",
    }.items():
        (tmp_path / "extra" / f"{name}.yaml").write_text(text)
    folder = str(tmp_path) if found_by == "config_dir" else None
    common = ["output_dir=out"]
    if folder is None:
        common.append(f"hydra.searchpath=['file://{tmp_path}']")
    sweep = plan_sweep(Command([*overrides, *common], config_dir=folder), multirun=True)
    jobs = split_jobs(sweep.config)[0]
    assert len(jobs) > 1
    # Hydra's own sweeper is internal, so only this test calls it.
    words = [f"{key}={value}" for key, value in (sweep.config.hydra.sweeper.params or {}).items()]
    parsed = OverridesParser.create().parse_overrides([*words, *sweep.config.hydra.overrides.task])
    assert jobs == BasicSweeper.split_arguments(parsed, None)[0]
    planned = [job.replace(output_dir="out") for job in sweep.jobs]
    assert planned == [validate(compose([*job, *common], config_dir=folder)) for job in jobs]


def test_cfg_and_config_dir_work_as_in_any_hydra_app(cpt, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "mine.yaml").write_text("defaults: [qwen3_4b]\npath: my/model\n")
    shown = cpt("run", "--config-dir", tmp_path, "model=mine", "--cfg", "job").out
    assert "path: my/model" in shown


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
@pytest.mark.parametrize(
    "words",
    [
        ("estimate", "model=mine"),
        ("run", "--cfg=job", "model=mine"),
        ("run", "-m", "model=demo,mine"),
    ],
)
def test_a_config_file_that_is_not_utf_8_is_named(cpt, tmp_path, words, encoding):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "mine.yaml").write_text("name: modèle", encoding=encoding)
    done = cpt(*words, "--config-dir", tmp_path)
    assert done.code == 1
    assert "mine.yaml is not UTF-8" in done.err


def test_sglang_s_own_parser_accepts_the_gpu_flags(tiny_qwen):
    extra = ["+server.args.mem_fraction_static=0.8", "+server.args.enable_metrics=true"]
    plan = plan_server(load_settings(["server.device=cuda", "server.tp_size=2", *extra]), Needs())
    args = parse(plan.arguments(str(tiny_qwen), 30000))
    assert (args.attention_backend, args.tp_size, args.host) == (None, 2, "127.0.0.1")
    assert args.mem_fraction_static == 0.8
    assert args.enable_metrics is True
    assert not args.disable_radix_cache
    assert not args.enable_deterministic_inference
    assert entry.CPU_SWITCH not in plan.environment


def test_a_seed_never_costs_the_gpu_s_cache_in_silence():
    flags = ["server.device=cuda", "+server.args.enable_deterministic_inference=true"]
    with pytest.raises(CptError, match="turns the radix cache off"):
        plan_server(load_settings(flags), Needs())
    assert plan_server(load_settings([*flags, "server.attention_backend=fa3"]), Needs())


def test_a_list_of_values_needs_multirun():
    with pytest.raises(CptError, match="add --multirun"):
        plan_sweep(Command(["branches=1,2"]), multirun=False)


@pytest.mark.slow
def test_the_plugins_leave_other_servers_alone():
    done = subprocess.run([sys.executable, "-c", BYSTANDER], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_plugins_refuse_another_sglang(monkeypatch):
    monkeypatch.setenv(entry.SPLICE_SWITCH, "1")
    monkeypatch.setattr(entry, "version", lambda name: "0.6.0")
    with pytest.raises(SystemExit, match=r"not 0\.6\.0.*hybrid"):
        entry.install()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "cpt_sgl", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"sglang", "torch", "hydra", "pydantic", "numpy"}


HEADER = "# @package _global_\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("\ufeff", "begins with a byte-order mark"),
        ("---\n", "'---' stands above it"),
        ("\n# Six branches.\r\n", "'# Six branches.' stands above it"),
    ],
)
@pytest.mark.parametrize("body", ["branches: 6\n", "defaults:\n  - override /model: demo\n"])
def test_a_header_that_hydra_overlooks_is_named(cpt, tmp_path, start, cause, body):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text(start + HEADER + body)
    for words in (["run", "--cfg=job"], ["run"], ["estimate"]):
        done = cpt(*words, "experiment=mine", "--config-dir", tmp_path)
        assert done.code == 1
        assert "mine.yaml: Hydra overlooks its `# @package`" in done.err
        assert cause in done.err


@pytest.mark.slow
def test_only_the_files_in_use_need_a_header_that_hydra_sees(cpt, tmp_path):
    (tmp_path / "experiment").mkdir()
    for name, text in {
        "hidden": f"---\n{HEADER}branches: 6\n",
        "includes": f"{HEADER}defaults: [hidden]\n",
        "sound": f"\n{HEADER}# Five.\n---\nbranches: 5\n",
    }.items():
        (tmp_path / "experiment" / f"{name}.yaml").write_text(text)
    show = ("run", "--cfg=job", "--config-dir", tmp_path)
    assert "\nbranches: 5\n" in "\n" + cpt(*show, "experiment=sound").out
    assert "hidden.yaml: Hydra overlooks" in cpt(*show, "experiment=includes").err


def test_an_unknown_key_of_a_sweep_s_job_is_named():
    with pytest.raises(CptError, match=r"unknown key method\.window"):
        plan_sweep(Command(["method=deepconf,parallel", "method.window=8"]), multirun=True)


def test_a_user_s_own_hydra_app_keeps_its_state(tmp_path):
    (tmp_path / "theirs.yaml").write_text("size: 3")
    with hydra.initialize_config_dir(str(tmp_path), "their_job", version_base="1.2"):
        assert compose(["branches=5"], config_dir=str(tmp_path / "more")).branches == 5
        theirs = hydra.compose("theirs", return_hydra_config=True)
    assert (theirs.size, theirs.hydra.job.name) == (3, "their_job")
    assert str(theirs.hydra.runtime.version_base) == "1.2"
    assert "more" not in [Path(source.path).name for source in theirs.hydra.runtime.config_sources]


RATES = ("memory_gb", "kv_read_tb_s", "weights_read_tb_s", "attention_tflop_s", "matmul_tflop_s")
NEEDED = [f"hardware.{key}=1" for key in RATES]


def defaults_in_python(section, prefix=""):
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, Section):
            yield from defaults_in_python(value, f"{prefix}{name}.")
        elif not field.is_required():
            yield prefix + name, field.default, value


def test_a_key_that_a_user_s_file_leaves_out_has_the_default_of_conf(monkeypatch):
    monkeypatch.delenv("CPT_API_KEY", raising=False)
    found = defaults_in_python(load_settings(["hardware=base", *NEEDED]))
    assert [key for key, default, value in found if default != value] == []
