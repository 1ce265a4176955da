"""The versions and hardware that a run records."""

import os
import platform
import re
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from pydantic import JsonValue

from cpt_sgl.records import Environment
from cpt_sgl.server.devices import device_count
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.machine import visible_gpus
from cpt_sgl.server.ports import is_local, server_address

PACKAGES = ("cpt_sgl", "sglang", "torch", "transformers", "sentence-transformers", "sympy")


def describe_environment(url: str, facts: ServerFacts, concurrency: int) -> Environment:
    return Environment(
        started=now(),
        versions={"python": platform.python_version()} | {p: version(p) for p in PACKAGES},
        cpu=cpu_name(),
        cores=os.cpu_count() or 1,
        gpus=_gpus_in_use(facts.flags),
        server_is_local=is_local(url),
        server=server_address(url),
        server_flags=facts.flags,
        replicas=len(facts.routes),
        drafts=facts.speculation.tokens if facts.speculation else 0,
        concurrency=concurrency,
    )


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def cpu_name() -> str:
    with suppress(OSError):
        if name := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return name[1]
    return platform.machine()


def _gpus_in_use(flags: dict[str, JsonValue]) -> list[str]:
    if flags.get("device") == "cpu":
        return []
    first, count = int(str(flags.get("base_gpu_id") or 0)), device_count(flags)
    return [gpu.name for gpu in visible_gpus()][first:][:count]
