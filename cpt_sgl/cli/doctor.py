"""`cpt doctor`."""

import json
import tempfile
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import yaml

from cpt_sgl.cli import display
from cpt_sgl.config import Command, take_api_key
from cpt_sgl.config.sweep import plan_sweep
from cpt_sgl.doctor.examination import examine
from cpt_sgl.runs.servers import Servers

KEEP_IT = (
    "\n# Keep this as conf/hardware/mine.yaml, for `cpt estimate --config-dir conf hardware=mine`."
)
STYLES = {"ok": "green", "warning": "yellow", "failure": "bold red", "skipped": "dim"}


def main(options: Namespace) -> int:
    overrides = take_api_key(options.overrides)
    jobs = plan_sweep(Command(overrides), multirun=False).jobs
    log_folder, has_failed = Path(tempfile.mkdtemp(prefix="cpt-doctor-")), False
    with Servers(log_folder, jobs) as servers:
        for name, check in examine(jobs, servers):
            has_failed |= check.status == "failure"
            if options.json:
                print(json.dumps({"check": name, **asdict(check)}), flush=True)
                continue
            finding = f"{check.value}. {check.advice}" if check.advice else check.value
            line = display.plain(f"{check.status:8}", STYLES[check.status])
            line += display.plain(f"{name}: {finding}")
            display.out.print(line, soft_wrap=True)
            if hardware := check.details.get("hardware"):
                print(
                    KEEP_IT, yaml.safe_dump(hardware, sort_keys=False, allow_unicode=True), sep="\n"
                )
    if not any(log_folder.iterdir()):
        log_folder.rmdir()
    return 1 if has_failed else 0
