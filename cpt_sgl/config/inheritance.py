"""A run that an earlier release began keeps that release's defaults."""

from collections.abc import Iterator
from functools import reduce
from importlib.resources import files
from operator import getitem
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from cpt_sgl.config import Command, compose, load_settings, used_configs
from cpt_sgl.config.loader import CONF_DIR
from cpt_sgl.folder.migration import by_key, flatten
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.methods.catalogue import parse_settings
from cpt_sgl.settings import Settings


def with_inherited(settings: Settings, command: Command) -> Settings:
    """Gives the stored values to those inherited keys that `command` leaves at today's default.

    Any other difference from the run in `output_dir` is left for the run to refuse.
    """
    run = RunReader(Path(settings.output_dir).expanduser())
    if not (run.has_results() and (stored := run.settings()).inherited):
        return settings.replace(inherited=())
    given, begun, defaults = by_key(settings), by_key(stored), by_key(load_settings())
    chosen, config, inherited = set(_chosen_keys(command)), settings.model_dump(), []
    for key in (key for key in stored.inherited if key in given):
        if key not in chosen and given[key] == defaults.get(key):
            *sections, name = key.split(".")
            reduce(getitem, sections, config)[name] = given[key] = begun[key]
        if given[key] == begun[key]:
            inherited.append(key)
    return parse_settings(config | {"inherited": inherited})


def _chosen_keys(command: Command) -> Iterator[str]:
    """Yields the keys that the user set, on the command line or in config files of their own."""
    for override in OverridesParser.create().parse_overrides(list(command.overrides)):
        yield from dict(flatten({override.key_or_group: override.value()}))
    config = compose(command.overrides, name=command.name, config_dir=command.config_dir)
    folders = [
        Path(source.path if source.schema == "file" else str(files(source.path)))
        for source in config.hydra.runtime.config_sources
        if source.schema in ("file", "pkg")
    ]
    for name, package in used_configs(command):
        paths = (folder / f"{name.removesuffix('.yaml')}.yaml" for folder in folders)
        path = next(filter(Path.is_file, paths), None)
        if path is not None and not path.is_relative_to(CONF_DIR):
            content = yaml.safe_load(path.read_bytes()) or {}
            yield from dict(flatten({package: content} if package else content))
