"""Whether new work may be added to the results in a folder."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from pydantic import JsonValue

from cpt_sgl.errors import CptError
from cpt_sgl.extensions.choices import TARGET, spell
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.methods.catalogue import parse_settings
from cpt_sgl.model.files import own_template
from cpt_sgl.prompts import Prompts, digest
from cpt_sgl.records import Problem
from cpt_sgl.settings import Settings

# The dataset and the prompts are compared by content instead.
FREE_KEYS = (
    "concurrency",
    "dataset",
    "model.name",
    "model.trust_remote_code",
    "output_dir",
    "prompts_dir",
    "repeats",
    "server",
    "workload",
)
TEMPLATE = "model.chat_template"
# Server flags that change what the model computes.
MODEL_FLAGS = (
    "context_length",
    "dtype",
    "json_model_override_args",
    "kv_cache_dtype",
    "quantization",
)


# Keys whose default in conf/ is not the behaviour from before they existed.
NEW_DEFAULTS = {
    "dataset.infer_columns": True,
    "dataset.infer_shapes": True,
    "method.extraction.after_thinking": False,
    "method.extraction.distinct_history": True,
    "method.extraction.mark_new_part": True,
    "method.extraction.merge_history": True,
    "method.extraction.parser": "whole",
    "model.date": "2026-01-01",
    "model.inspect_template": True,
    "prompts_edition": 3,
    "server.host_cache": "auto",
}
# In a config that lacks this key, the values below are its release's defaults, not a user's choice.
CAME_WITH_EDITION_3 = "server.cpu_weights"
EDITION_2_DEFAULTS: dict[str, JsonValue] = {
    "method.extraction.parser": "tolerant",
    "prompts_edition": 2,
}


def earlier_values(folder: Path) -> dict[str, JsonValue]:
    """Returns the keys whose default has changed since this folder got its results.

    Each has its default of that time, or None if it did not exist.
    """
    run = RunReader(folder)
    if not run.exists() or next(run.results(), None) is None:
        return {}
    stored = dict(flatten(run.config()))
    values: dict[str, JsonValue] = dict.fromkeys(NEW_DEFAULTS.keys() - stored.keys())
    if CAME_WITH_EDITION_3 not in stored:
        values |= {key: old for key, old in EDITION_2_DEFAULTS.items() if stored.get(key) == old}
    return values


def as_begun(settings: Settings, earlier: Mapping[str, JsonValue]) -> Settings:
    """Gives those keys their `earlier` values, unless the user has changed them."""
    config = settings.model_dump(mode="json")
    new = [key for key, value in flatten(config) if key in earlier and value == NEW_DEFAULTS[key]]
    if not new:
        return settings
    for key in new:
        *sections, name = key.split(".")
        reduce(getitem, sections, config)[name] = earlier[key]
    older = parse_settings(without(config, [key for key in new if earlier[key] is None]))
    return older.replace(server=older.server.replace(api_key=settings.server.api_key))


def lacking_keys(run: RunReader, settings: Settings) -> list[str]:
    """Returns the keys that the run's config must go on lacking, so that the command resumes it
    again."""
    stored = dict(flatten(run.config()))
    old, new = (dict(flatten(each.model_dump(mode="json"))) for each in (run.settings(), settings))
    return [
        key
        for key in (*NEW_DEFAULTS, CAME_WITH_EDITION_3)
        if key not in stored and key in old and old[key] == new.get(key)
    ]


def without(config: dict[str, Any], keys: Sequence[str], prefix: str = "") -> dict[str, Any]:
    return {
        key: without(value, keys, f"{prefix}{key}.") if isinstance(value, dict) else value
        for key, value in config.items()
        if prefix + key not in keys
    }


def check_resumable(
    run: RunReader, settings: Settings, problems: Sequence[Problem], prompts: dict[str, str]
) -> None:
    """Raises CptError with the differences. `problems` is the whole dataset, before any limit."""
    old, new = binding_settings(run.settings()), binding_settings(settings)
    keys = ["method.name"] if old["method.name"] != new["method.name"] else list(old | new)
    # A prompt that the run's release did not have yet stood in its code, with our words.
    begun_with = Prompts(edition=settings.prompts_edition).digests() | run.summary().prompts
    differences = [
        *(f"{k} was {old.get(k)}, now {new.get(k)}" for k in keys if old.get(k) != new.get(k)),
        *(
            f"{name if name == TEMPLATE else f'the prompt {name}.txt'} has changed"
            for name, known in begun_with.items()
            if prompts.get(name, known) != known
        ),
        *_dataset_changes(run.problems(), problems),
    ]
    if differences:
        more = f"; and {len(differences) - 6} more" if len(differences) > 6 else ""
        raise CptError(
            f"{run.path} holds results of a different run: {'; '.join(differences[:6])}{more}. "
            "Undo the change, or choose another output_dir."
        )


def text_digests(settings: Settings) -> dict[str, str]:
    """Returns a digest of each prompt, and of the user's own chat template."""
    template = own_template(settings.model)
    return Prompts.of(settings).digests() | ({TEMPLATE: digest(template)} if template else {})


def flatten(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict) and TARGET in value and prefix:
            yield prefix + key, spell(value)
        elif isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def binding_settings(settings: Settings) -> dict[str, Any]:
    """Returns the settings that affect results, by dotted key."""
    free_keys = [*FREE_KEYS, *(f"method.{key}" for key in settings.method.free_keys)]
    values = {
        key: value
        for key, value in flatten(settings.model_dump(mode="json"))
        if not any(f"{key}.".startswith(f"{free}.") for free in free_keys)
    }
    values["server.cpu_weights"] = settings.server.cpu_weights
    flags = settings.server.flags
    return values | {f"server.args.{name}": flags.get(name) for name in MODEL_FLAGS}


def _dataset_changes(old: Sequence[Problem], new: Sequence[Problem]) -> Iterator[str]:
    current = {problem.id: problem for problem in new}
    for before in old:
        if before.id not in current:
            yield f"the dataset no longer has the problem {before.id!r}"
            continue
        for field in ("question", "answer", "task"):
            if getattr(before, field) != getattr(current[before.id], field):
                yield f"the {field} of the dataset's problem {before.id!r} has changed"
