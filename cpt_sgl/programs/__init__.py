"""The SGLang programs that send every request of ours.

They are loaded on first use, since importing SGLang takes seconds that a report has no use for.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cpt_sgl.programs.cpt import ask, fill_box, new_state, take_notes, write_chunk
    from cpt_sgl.programs.starting import for_each_branch, running_cpt

__all__ = [
    "ask",
    "fill_box",
    "for_each_branch",
    "new_state",
    "running_cpt",
    "take_notes",
    "write_chunk",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "starting" if name in ("for_each_branch", "running_cpt") else "cpt"
    return getattr(import_module(f"{__name__}.{home}"), name)
