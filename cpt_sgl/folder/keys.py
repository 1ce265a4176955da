"""Settings by dotted key, as a user writes them."""

from collections.abc import Iterator
from typing import Any

from cpt_sgl.extensions.choices import TARGET, spell
from cpt_sgl.settings import Settings


def by_key(settings: Settings) -> dict[str, Any]:
    return dict(flatten(settings.model_dump(mode="json")))


def flatten(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict) and TARGET in value and prefix:
            yield prefix + key, spell(value)
        elif isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
