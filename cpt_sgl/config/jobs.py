"""The settings of a sweep's jobs, as Hydra would compose them, in a fraction of the time.

Hydra reads every file again for each job, and most of what it merges is its own config.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache
from typing import Any
from unittest.mock import patch

from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import IConfigRepository
from hydra.core.default_element import InputDefault, ResultDefault
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf, open_dict

from cpt_sgl.config import config_errors, search_path, using_hydra, validate
from cpt_sgl.settings import Settings

_interpolation_map = defaults_list._create_interpolation_map


class JobLoader(ConfigLoaderImpl):
    def __init__(self, sweep: DictConfig, name: str, config_dir: str | None) -> None:
        """`sweep` is the command's own config, which has checked the overrides of `hydra`."""
        with using_hydra():
            super().__init__(search_path(config_dir))
            own = [*sweep.hydra.overrides.hydra]
            self._files = self._parse_overrides_and_create_caching_repo(name, own)[1]
        self._name, self._parse = name, cache(OverridesParser.create().parse_override)
        self._is_group = cache(self._files.group_exists)
        self._composed: dict[tuple[str, ...], tuple[DictConfig, Any]] = {}

    def choices(self, job: Sequence[str]) -> tuple[str, ...]:
        """The overrides that pick files. Jobs with the same ones are composed once."""
        return tuple(word for word in job if self._picks_a_file(self._parse(word)))

    def settings(self, job: Sequence[str]) -> Settings:
        """Raises CptError."""
        if (choices := self.choices(job)) not in self._composed:
            config = self._compose(choices)
            self._composed[choices] = config, OmegaConf.to_container(config)
        config, as_composed = self._composed[choices]
        values = [self._parse(word) for word in job if word not in choices]
        try:
            with config_errors():
                self._apply_overrides_to_config(values, config)
            return validate(config)
        finally:
            with open_dict(config):
                for key in {value.key_or_group.split(".")[0] for value in values}:
                    if key in as_composed:
                        config[key] = as_composed[key]
                    elif key in config.keys():  # noqa: SIM118 - `in config` would resolve it
                        del config[key]

    def _picks_a_file(self, override: Override) -> bool:
        return self._is_group(override.key_or_group) and not isinstance(override.value(), dict)

    def _compose(self, choices: Sequence[str]) -> DictConfig:
        with using_hydra(), patch.object(defaults_list, "_create_interpolation_map", _if_needed):
            picked = [self._parse(word) for word in choices]
            found = defaults_list.create_defaults_list(self._files, self._name, picked, True, False)
            ours = [each for each in found.defaults if not _is_hydra_s(each)]
            config = self._compose_config_from_defaults_list(ours, self._files)
        config.pop("hydra", None)
        OmegaConf.set_struct(config, True)
        return config

    def _load_single_config(self, default: ResultDefault, repo: IConfigRepository) -> ConfigResult:
        """Merging takes over the nodes of a file that is at the root, so it gets a copy."""
        loaded = super()._load_single_config(default, repo)
        return loaded if default.package else replace(loaded, config=deepcopy(loaded.config))


def _is_hydra_s(default: ResultDefault) -> bool:
    return (default.package or "").split(".")[0] == "hydra"


def _if_needed(overrides: Any, defaults: list[InputDefault], self_added: bool) -> DictConfig | None:
    """Hydra makes this map for every file, and uses it only for a name such as ${model}."""
    is_needed = any(each.is_interpolation() for each in defaults)
    return _interpolation_map(overrides, defaults, self_added) if is_needed else None
