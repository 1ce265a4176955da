"""Overrides that settle an error, written so that they can be pasted into a shell."""

from collections.abc import Sequence

from cpt_sgl.settings import DatasetSettings
from cpt_sgl.text.overrides import for_shell


def to_use(key: str, value: object, purpose: str = "To use it") -> str:
    """Advises an override, on a line of its own that no full stop ends."""
    return f"\n{purpose}, add {for_shell(f'dataset.{key}', value)}"


def to_ignore(settings: DatasetSettings, columns: Sequence[str], what: str = "it") -> str:
    """Advises to leave these columns out.

    The override replaces the list, so it repeats the columns that are already left out.
    """
    return to_use("ignore_columns", [*settings.ignore_columns, *columns], f"To leave {what} out")
