"""Work that is spread over all cores."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any, TypeVar

from cpt_sgl.errors import CptError

Item = TypeVar("Item")
Output = TypeVar("Output")

_task: Any = None


def in_parallel(work: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """Maps `work` over the items in forked processes, so that only the outputs are pickled."""
    count = min(len(items), len(os.sched_getaffinity(0)))
    workers = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _adopt, (work, items))
    try:
        return list(workers.map(_work_on, range(len(items))))
    except BrokenExecutor:
        raise CptError("a process of the estimate was killed, perhaps for lack of memory") from None
    finally:
        workers.shutdown(cancel_futures=True)


def _adopt(*task: object) -> None:
    global _task
    _task = task
    # A replay makes millions of small objects, which are collected once, at its end.
    gc.disable()
    gc.freeze()
    # Signals are the parent's business.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()


def _end_with_the_parent() -> None:
    """Ends this worker when its parent is killed.

    It would otherwise wait, and keep the output open.
    """
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _work_on(index: int) -> Any:
    work, items = _task
    gc.collect(0)
    return work(items[index])
