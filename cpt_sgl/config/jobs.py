"""The settings of a sweep's jobs, as Hydra composes them."""

from collections.abc import Sequence

from omegaconf import DictConfig

from cpt_sgl.config import compose, validate
from cpt_sgl.errors import CptError
from cpt_sgl.settings import Settings


def job_settings(
    sweep: DictConfig, job: Sequence[str], name: str, config_dir: str | None
) -> Settings:
    """`sweep` is the command's own config, whose overrides of `hydra` hold for every job."""
    config = compose([*sweep.hydra.overrides.hydra, *job], name=name, config_dir=config_dir)
    if _swept_by(config) not in ({}, _swept_by(sweep)):
        raise CptError(
            "an experiment in this list is a sweep itself, of which Hydra would run only one "
            "job: give one experiment to each command"
        )
    return validate(config)


def _swept_by(config: DictConfig) -> dict[object, object]:
    return dict(config.hydra.sweeper.get("params") or {})
