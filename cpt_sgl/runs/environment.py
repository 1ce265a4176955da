"""The versions and hardware that a run records."""

import os
import platform
import re
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit

from cpt_sgl.records import Environment
from cpt_sgl.server.facts import ServerFacts

PACKAGES = ("cpt_sgl", "sglang", "torch", "transformers", "sentence-transformers", "math-verify")


def describe_environment(url: str, facts: ServerFacts, concurrency: int) -> Environment:
    return Environment(
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        versions={"python": platform.python_version()} | {p: version(p) for p in PACKAGES},
        cpu=cpu_name(),
        cores=os.cpu_count() or 1,
        gpus=_gpu_names(),
        server_is_local=urlsplit(url).hostname in ("127.0.0.1", "localhost", "::1"),
        server_flags=facts.flags,
        concurrency=concurrency,
    )


def cpu_name() -> str:
    with suppress(OSError):
        if name := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return name[1]
    return platform.machine()


def _gpu_names() -> list[str]:
    # Asking torch would take GPU memory from the server.
    command = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return done.stdout.strip().splitlines()
