"""Turns what any release stored into today's settings and records."""

from collections.abc import Iterator
from typing import Any

from cpt_sgl.extensions.choices import TARGET, spell
from cpt_sgl.methods.catalogue import parse_settings
from cpt_sgl.records import Summary
from cpt_sgl.server.served_model import origin_in
from cpt_sgl.settings import Section, Settings

# In a config from before `server.cpu_weights`, these values were defaults, not a user's choice.
EARLIER_DEFAULTS = {"method.extraction.parser": "tolerant", "prompts_edition": 2}


def migrated(stored: Any) -> Settings:
    """Returns the settings, with the keys that their release decided listed in `inherited`.

    A key that the config lacks takes its default in `Settings`, which is the old behaviour.
    """
    method = stored.get("method") if isinstance(stored, dict) else None
    pool = method.get("pool") if isinstance(method, dict) else None
    if isinstance(pool, dict) and pool.pop("keep_contradictions", False):
        # The nearest rule of today. `resume` tells them apart by the run's prompts.
        pool["keep_new_facts"] = True
    settings = parse_settings(stored)
    written = dict(flatten(stored))
    inherited = {key for key in settings.inherited if _has_an_old_default(settings, key)}
    inherited |= by_key(settings).keys() - written.keys()
    if "server.cpu_weights" not in written:
        inherited |= {key for key, value in EARLIER_DEFAULTS.items() if written.get(key) == value}
    return settings.replace(inherited=tuple(sorted(inherited - {"inherited"})))


def _has_an_old_default(settings: Settings, key: str) -> bool:
    """Tells whether the value is ours. A folder may come from anyone, and must set no other."""
    section: Any = settings
    *path, name = key.split(".")
    for part in path:
        section = getattr(section, part, None)
    field = type(section).model_fields.get(name) if isinstance(section, Section) else None
    if field is None or field.is_required():
        return False
    return getattr(section, name) in (field.default, EARLIER_DEFAULTS.get(key, field.default))


def with_origin(summary: Summary, settings: Settings) -> Summary:
    """Gives a run from before `origin` what the flags of its first server tell."""
    return summary.replace(origin=origin_in(summary.environments[0].server_flags, settings.model))


def by_key(settings: Settings) -> dict[str, Any]:
    """Returns the settings as plain values, by dotted key."""
    return dict(flatten(settings.model_dump(mode="json")))


def flatten(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict) and TARGET in value and prefix:
            yield prefix + key, spell(value)
        elif isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
