"""Giving freed memory back to the system."""

import ctypes


def release_freed_memory() -> None:
    """Gives freed memory back to the system.

    glibc keeps what each problem's threads have freed, so a long run would slowly grow.
    """
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
