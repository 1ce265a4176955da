"""What a run asks of the system for its own process: open files, and memory."""

import ctypes
import resource

from cpt_sgl.errors import CptError

# A branch's chunk and its extraction each have a connection, and so has the abort of each.
FILES_FOR_A_BRANCH, OTHER_FILES = 4, 128


def allow_connections(branches: int) -> None:
    """Raises the limit on open files for that many branches in flight. Raises CptError."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = FILES_FOR_A_BRANCH * branches + OTHER_FILES
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise CptError(
            f"{branches:,} branches in flight need {needed:,} open files, and `ulimit -Hn` allows "
            f"{hard:,}. Raise that limit, or lower branches or concurrency."
        )
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def release_freed_memory() -> None:
    """Gives freed memory back to the system.

    glibc keeps what each problem's threads have freed, so a long run would slowly grow.
    """
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
