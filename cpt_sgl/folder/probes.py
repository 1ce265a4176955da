"""The probes that a sweep's jobs share: which jobs can share one, and the files that hold them."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import Timeout
from pydantic import ValidationError

from cpt_sgl.errors import CancelledError, CptError
from cpt_sgl.folder.keys import by_key
from cpt_sgl.folder.lock import lease_on
from cpt_sgl.folder.reader import file_name
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.records import Origin, Problem, SavedProbe
from cpt_sgl.settings import Settings

POLL_SECONDS = 0.1
# These keys change neither the probe's text nor its cost. Prompts are compared by content.
UNUSED_IN_A_PROBE = (
    *("method.layout", "method.board_size", "method.react", "method.schedule.enabled"),
    *("method.schedule.tau_stop", "method.schedule.last_board"),
    *(
        "concurrency",
        "dataset",
        "model.name",
        "output_dir",
        "prompts_dir",
        "repeats",
        "workload",
    ),
    *(f"server.{key}" for key in ("url", "api_key", "host", "port", "splice", "start_timeout")),
    *(
        f"server.{key}"
        for key in ("timeout", "timeout_per_token", "retries", "backoff", "confirm_model")
    ),
)


def why_no_probe(settings: Settings) -> str | None:
    """Returns why the job has no probe to share, or None if it has one."""
    if not settings.share_probe:
        return "it has share_probe=false"
    if not isinstance(settings.method, Cpt):
        return f"only plain CPT has a probe phase, and this is {settings.method.name}"
    if settings.early_stop != "never":
        return "early_stop ends branches at a time that cannot be repeated"
    if settings.method.schedule.start_step == 0:
        return "it broadcasts from step 0"
    return None


def probe_settings(settings: Settings) -> dict[str, Any]:
    """Returns the settings in which jobs must agree to share a probe, by dotted key."""
    return {
        key: value
        for key, value in by_key(settings).items()
        if not any(f"{key}.".startswith(f"{unused}.") for unused in UNUSED_IN_A_PROBE)
    }


@dataclass(frozen=True)
class ProbeFolder:
    """The probes of all jobs that agree in the settings of a probe."""

    path: Path
    # The problems that share the server in this job.
    concurrency: int = 1

    @staticmethod
    def of(sweep: Path, settings: Settings, origin: Origin, *facts: object) -> "ProbeFolder":
        """`facts` are what else must agree, such as the prompts."""
        return ProbeFolder(
            sweep / "probes" / _digest(probe_settings(settings), origin.model_dump(), facts)
        )

    def file_for(self, problem: Problem, repeat: int) -> "ProbeFile":
        # Two datasets of a sweep may use one id for different problems.
        digest = _digest(problem.question, problem.task)
        return ProbeFile(
            self.path / f"{file_name(problem.id)}.{digest}.{repeat}.json", self.concurrency
        )


@dataclass(frozen=True)
class ProbeFile:
    """Implements `search.ProbeFile`. A file that a crash left incomplete counts as none."""

    path: Path
    concurrency: int = 1

    def __str__(self) -> str:
        return str(self.path)

    @contextmanager
    def locked(self, is_cancelled: Callable[[], bool]) -> Iterator[SavedProbe | None]:
        lease = lease_on(self.path.with_suffix(".lease"))
        with self._writing():
            try:
                held = lease.acquire(poll_interval=POLL_SECONDS, cancel_check=is_cancelled)
            except Timeout:
                raise CancelledError("the problem was cancelled") from None
        with held:
            saved = None
            with self._writing(), suppress(FileNotFoundError, ValidationError):
                saved = SavedProbe.model_validate_json(self.path.read_bytes())
            yield saved

    def save(self, probe: SavedProbe) -> None:
        with self._writing(), self.path.open("wb") as file:
            file.write(probe.replace(concurrency=self.concurrency).model_dump_json().encode())
            file.flush()
            os.fsync(file.fileno())

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CptError(f"cannot write the probe {self.path}: {error.strerror}") from None


def _digest(*values: object) -> str:
    text = json.dumps(values, sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:12]
