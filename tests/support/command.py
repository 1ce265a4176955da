"""Running `cpt`, and reading what it wrote."""

import csv
import json
import subprocess
import sys
import time
from typing import NamedTuple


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
