"""Keeps a second process from writing to a run folder, also where files cannot be locked."""

import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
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
    # It holds the system's lock too, so whoever gets that lock knows that it has ended.
    has_lock: bool = False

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


@dataclass(frozen=True)
class Lock:
    marker: Path
    owner: Owner
    warnings: list[str]

    def check(self) -> None:
        """Raises CptError if the folder was taken over, as where each machine has its own locks."""
        if (found := Owner.of(self.marker)) != self.owner:
            raise CptError(f"{self.marker.parent} was taken over by {found or 'another process'}")


@contextmanager
def locked(folder: Path) -> Iterator[Lock]:
    """Holds the folder. Raises CptError or OSError.

    The system frees the lock on `.lock` if the process dies. The file `.owner` outlives a killed
    process, but also keeps out a machine that has no such locks.
    """
    path, marker, warnings = folder / ".lock", folder / ".owner", []
    with path.open("ab") as file, ExitStack() as stack:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            held = f"{path} is held by {Owner.of(marker) or 'it'}"
            raise CptError(f"another process is writing to {folder}: {held}") from None
        except OSError as error:
            warnings.append(
                f"The file system of {folder} has no locks ({error.strerror}). If this run is "
                f"killed, and resumed on another machine, delete the file {marker.name} first."
            )
        else:
            # A forked child would otherwise hold the lock until it ends.
            stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
        owner = Owner.this_process().replace(has_lock=not warnings)
        _mark(marker, owner)
        try:
            yield Lock(marker, owner, warnings)
        finally:
            if Owner.of(marker) == owner:
                marker.unlink()


def _mark(marker: Path, owner: Owner) -> None:
    earlier = Owner.of(marker)
    if earlier is not None and (earlier.has_ended or (earlier.has_lock and owner.has_lock)):
        marker.unlink(missing_ok=True)
    try:
        file = marker.open("xb", buffering=0)
    except FileExistsError:
        raise CptError(
            f"{marker.parent} is locked by the file {marker}, which belongs to "
            f"{Owner.of(marker) or 'an unknown process'}. If that has ended, delete the file."
        ) from None
    with file:
        try:
            file.write(owner.model_dump_json().encode())
        except OSError:
            marker.unlink()
            raise
