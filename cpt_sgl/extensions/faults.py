"""An exception in a researcher's code fails one problem, and shows them their own traceback."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from cpt_sgl.errors import CptError


@contextmanager
def calling(kind: type, name: str) -> Iterator[None]:
    """Turns an exception in a researcher's method `name` into CptError.

    Our own pass as they are.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, CptError) or kind.__module__.startswith("cpt_sgl."):
            raise
        frames = error.__traceback__
        while frames and frames.tb_frame.f_globals.get("__name__", "").startswith("cpt_sgl."):
            frames = frames.tb_next
        shown = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
        raise CptError(f"{kind.__name__}.{name} raised {type(error).__name__}:\n{shown}") from error
