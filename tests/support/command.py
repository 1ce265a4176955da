"""Running `cpt`, and reading what it wrote."""

import csv
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import yaml

from cpt_sgl.cli import main

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format_1"
# With these, a `variant` has the paper's setting.
PAPER = {
    "model__path": "Qwen/Qwen3-4B-Thinking-2507",
    "dataset__name": "hmmt25",
    "dataset__limit": None,
    "branches": 64,
    "max_tokens": 38912,
    "method__step_tokens": 2048,
    "method__board_size": 512,
    "method__schedule__window": 3,
    "method__schedule__tau_start": 0.4,
}


class Finished(NamedTuple):
    code: int
    out: str
    err: str


def spawn(*arguments, **options):
    command = [sys.executable, "-m", "cpt_sgl", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, **pipes | options)


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def fork(*arguments, before=lambda: None):
    """The command in a process of its own, without the seconds that importing SGLang takes."""

    def run():
        before()
        os._exit(main([str(argument) for argument in arguments]))

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    return process


def variant(folder, **changes):
    """The fixture, with other settings."""
    shutil.copytree(FORMAT_1, folder)
    config = yaml.safe_load((folder / "config.yaml").read_text())
    for key, value in changes.items():
        *path, last = key.split("__")
        section = config
        for name in path:
            section = section[name]
        section[last] = value
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder


def results_in(folder):
    return json_lines((folder / "results.jsonl").read_bytes())


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def lines_in(folder):
    path = folder / "results.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def write_problems(path, count):
    rows = [
        {"id": f"p{n}", "question": f"What is {n} + 7 - {n}?", "answer": 7} for n in range(count)
    ]
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
