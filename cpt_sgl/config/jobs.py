"""The settings of a sweep's jobs, as Hydra would compose them.

Hydra takes a tenth of a second for each job. So jobs that differ only in plain values, such as
`branches=8`, are composed once, and their values are set on copies.
"""

from collections.abc import Sequence
from copy import deepcopy
from functools import cache

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import OverrideType
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cpt_sgl.config import compose, validate
from cpt_sgl.errors import CptError
from cpt_sgl.settings import Settings


class JobLoader:
    def __init__(self, sweep: DictConfig, name: str, config_dir: str | None) -> None:
        """`sweep` is the command's own config, whose overrides of `hydra` hold for every job."""
        self._name, self._config_dir = name, config_dir
        self._common = list(sweep.hydra.overrides.hydra)
        self._swept = _swept_by(sweep)
        self._groups = set(sweep.hydra.runtime.choices)
        self._parse = cache(OverridesParser.create().parse_override)
        self._composed = cache(self._compose)

    def choices(self, job: Sequence[str]) -> tuple[str, ...]:
        """Returns the overrides that Hydra must compose.

        Jobs with the same ones share that work.
        """
        if not all(map(self._is_plain, job)):
            return tuple(job)
        return tuple(word for word in job if self._parse(word).key_or_group in self._groups)

    def settings(self, job: Sequence[str]) -> Settings:
        """Raises CptError."""
        choices = self.choices(job)
        config = deepcopy(self._composed(choices))
        try:
            for override in (self._parse(word) for word in job if word not in choices):
                OmegaConf.update(config, override.key_or_group, override.value())
        except OmegaConfBaseException:
            config = self._compose(tuple(job))  # Hydra's own error says more.
        return validate(config)

    def _is_plain(self, word: str) -> bool:
        """Tells whether it is `key=value`, with no `+`, `~` or `@`, and no list or mapping."""
        override = self._parse(word)
        is_change = override.type == OverrideType.CHANGE and override.package is None
        return is_change and not isinstance(override.value(), dict | list)

    def _compose(self, overrides: tuple[str, ...]) -> DictConfig:
        config = compose([*self._common, *overrides], name=self._name, config_dir=self._config_dir)
        if _swept_by(config) not in ({}, self._swept):
            raise CptError(
                "an experiment in this list is a sweep itself, of which Hydra would run only one "
                "job: give one experiment to each command"
            )
        job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        OmegaConf.set_struct(job, True)
        return job


def _swept_by(config: DictConfig) -> dict[object, object]:
    return dict(config.hydra.sweeper.get("params") or {})
