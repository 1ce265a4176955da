"""Keeps a second process from writing to a run folder, also where files cannot be locked."""

import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import psutil
from pydantic import ValidationError

from cpt_sgl.errors import CptError
from cpt_sgl.records import Record


class Owner(Record):
    user: str
    host: str
    pid: int
    since: str

    @staticmethod
    def this_process() -> "Owner":
        return Owner(
            user=psutil.Process().username(),
            host=socket.gethostname(),
            pid=os.getpid(),
            since=datetime.now(UTC).isoformat(timespec="seconds"),
        )

    @staticmethod
    def of(file: Path) -> "Owner | None":
        with suppress(OSError, ValidationError):
            return Owner.model_validate_json(file.read_bytes())
        return None

    @property
    def has_ended(self) -> bool:
        """Only its own machine can tell that."""
        return self.host == socket.gethostname() and not psutil.pid_exists(self.pid)

    def __str__(self) -> str:
        return f"process {self.pid} of {self.user} on {self.host}, since {self.since}"


@contextmanager
def locked(folder: Path) -> Iterator[list[str]]:
    """Holds the folder, and yields warnings. Raises CptError or OSError.

    The system frees the lock on `.lock` if the process dies. Without such locks, the file `.owner`
    takes its place, and that outlives a killed process.
    """
    lock, marker = folder / ".lock", folder / ".owner"
    owner = Owner.this_process().model_dump_json().encode()
    with lock.open("ab", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            held = f"{lock} is held by {Owner.of(lock) or 'it'}"
            raise CptError(f"another process is writing to {folder}: {held}") from None
        except OSError as error:
            with _marked(marker, owner):
                yield [
                    f"The file system of {folder} has no locks ({error.strerror}), so the file "
                    f"{marker.name} keeps other runs out. If this run is killed, and resumed on "
                    "another machine, delete that file first."
                ]
        else:
            # Another machine may lack the locks that this one has.
            _refuse_a_marker(marker)
            file.truncate(0)
            file.write(owner)
            try:
                yield []
            finally:
                file.truncate(0)
                # A forked child would otherwise hold the lock until it ends.
                fcntl.flock(file, fcntl.LOCK_UN)


@contextmanager
def _marked(marker: Path, owner: bytes) -> Iterator[None]:
    _refuse_a_marker(marker)
    try:
        with marker.open("xb") as file:
            file.write(owner)
    except FileExistsError:
        _refuse_a_marker(marker)
        raise
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


def _refuse_a_marker(marker: Path) -> None:
    owner = Owner.of(marker)
    if owner is not None and owner.has_ended:
        marker.unlink(missing_ok=True)
    elif marker.exists():
        raise CptError(
            f"{marker.parent} is locked by the file {marker}, which belongs to "
            f"{owner or 'an unknown process'}. If that process has ended, delete the file."
        )
