"""The jobs of a Hydra command, worked out and validated before any of them starts."""

from collections.abc import Sequence
from dataclasses import dataclass

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cpt_sgl.config import compose, config_errors, validate
from cpt_sgl.errors import CptError
from cpt_sgl.runs.reader import file_name
from cpt_sgl.settings import Settings


@dataclass(frozen=True)
class Sweep:
    """A plain run is a sweep of one job with no swept keys."""

    config: DictConfig
    jobs: list[Settings]
    swept_keys: frozenset[str]
    is_multirun: bool

    @property
    def launcher(self) -> str:
        return str(self.config.hydra.launcher._target_) if self.is_multirun else "BasicLauncher"


def plan_sweep(
    overrides: Sequence[str], *, multirun: bool, name: str, config_dir: str | None
) -> Sweep:
    config = compose(overrides, sweep=True, name=name, config_dir=config_dir)
    if not multirun and config.hydra.mode != RunMode.MULTIRUN:
        config = compose(overrides, name=name, config_dir=config_dir)
        return Sweep(config, [validate(config)], frozenset(), is_multirun=False)
    if not OmegaConf.is_interpolation(config.server, "api_key") and config.server.api_key:
        raise CptError("Hydra saves a sweep's config, so give the API key as CPT_API_KEY instead")
    with config_errors():
        params = [f"{k}={v}" for k, v in (config.hydra.sweeper.get("params") or {}).items()]
        parsed = OverridesParser.create().parse_overrides([*params, *config.hydra.overrides.task])
        keys = {o.key_or_group for o in parsed[: len(params)]}
        keys |= {o.key_or_group for o in parsed if o.is_sweep_override()}
        jobs = BasicSweeper.split_arguments(parsed, None)[0]
    settings = [validate(compose(job, name=name, config_dir=config_dir)) for job in jobs]
    return Sweep(config, settings, frozenset(keys), is_multirun=True)


def job_folder(overrides: Sequence[str], swept_keys: frozenset[str]) -> str:
    """Named by the swept values alone, so a job finds its folder however the sweep has grown."""
    parts = [override.lstrip("+") for override in overrides]
    swept = sorted(part for part in parts if part.partition("=")[0] in swept_keys)
    return file_name(",".join(swept)) if swept else ""
