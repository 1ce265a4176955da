"""Locks on files and run folders.

They are leases: files that their holder keeps touching. Unlike the system's locks, these also work
on shared file systems where some machines have no locks, or each has its own. A killed holder's
lease is free at once on its own machine, and after `LEASE_SECONDS` on any other.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLease, Timeout

from cpt_sgl.errors import CptError

LEASE_SECONDS, HEARTBEAT_SECONDS = 30.0, 1.0


def lease_on(path: Path) -> SoftFileLease:
    return SoftFileLease(
        path, lease_duration=LEASE_SECONDS, heartbeat_interval=HEARTBEAT_SECONDS, thread_local=False
    )


@contextmanager
def locked(folder: Path) -> Iterator[SoftFileLease]:
    """Keeps other writers out of the folder. Raises CptError or OSError."""
    path = folder / ".lease"
    lease, touched = lease_on(path), _last_touch(path)

    def is_holder_alive() -> bool:
        return _last_touch(path) not in (touched, None)

    try:
        lease.acquire(timeout=2 * LEASE_SECONDS, cancel_check=is_holder_alive)
    except Timeout:
        # A crash can leave the file empty, and such a lease never expires.
        detail = _holder(lease) or f". If none is, delete {path}"
        raise CptError(f"another process is writing to {folder}{detail}") from None
    try:
        yield lease
    finally:
        lease.release()


def check_held(lease: SoftFileLease) -> None:
    """Raises CptError if another process took the folder, as it may while this one is suspended."""
    owner = lease.owner
    if owner is None or owner.token != lease.token:
        folder = Path(lease.lock_file).parent
        raise CptError(f"{folder} was taken over by another process{_holder(lease)}")


def _last_touch(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def _holder(lease: SoftFileLease) -> str:
    owner = lease.owner
    return "" if owner is None else f" (pid {owner.pid} on {owner.hostname})"
