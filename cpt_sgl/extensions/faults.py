"""An exception in a researcher's code fails one problem, and shows them their own traceback."""

import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from cpt_sgl.errors import CptError


def calling(kind: type, name: str) -> AbstractContextManager[None]:
    """Turns an exception in a researcher's method `name` into CptError.

    Our own pass as they are.
    """
    is_ours = kind.__module__.startswith("cpt_sgl.")
    return nullcontext() if is_ours else calling_function(f"{kind.__name__}.{name}")


@contextmanager
def calling_function(name: str) -> Iterator[None]:
    try:
        yield
    except CptError:
        raise
    except (Exception, SystemExit) as error:
        frames = error.__traceback__
        while frames and frames.tb_frame.f_globals.get("__name__", "").startswith("cpt_sgl."):
            frames = frames.tb_next
        shown = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
        raise CptError(f"{name} raised {type(error).__name__}:\n{shown}") from error
