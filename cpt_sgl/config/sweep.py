"""The jobs of a Hydra command, worked out and validated before any of them starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, RangeSweep
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cpt_sgl.config import Command, compose, config_errors, validate
from cpt_sgl.config.jobs import job_settings
from cpt_sgl.errors import CptError, check_limit
from cpt_sgl.folder.reader import file_name
from cpt_sgl.settings import Settings, is_secret
from cpt_sgl.text.overrides import hydra_literal

MAX_JOBS = 1_000


@dataclass(frozen=True)
class Sweep:
    """The jobs of one command. A plain run is a sweep of one job with no swept keys."""

    command: Command
    config: DictConfig
    # The command's `output_dir`. Each job has its folder as its own `output_dir`.
    root: Path
    jobs: list[Settings]
    swept_keys: frozenset[str]
    is_multirun: bool

    @property
    def launcher(self) -> str:
        return str(self.config.hydra.launcher._target_) if self.is_multirun else "BasicLauncher"


def plan_sweep(command: Command, *, multirun: bool) -> Sweep:
    overrides, name, config_dir = command.overrides, command.name, command.config_dir
    config = compose(overrides, sweep=True, name=name, config_dir=config_dir)
    with config_errors():
        root = Path(str(config.output_dir)).expanduser()
    stamp = []
    if not any(word.lstrip("+").startswith("output_dir=") for word in overrides):
        # Every job must see the one time stamp.
        stamp = [f"output_dir={hydra_literal(str(root))}"]
    command = replace(command, overrides=[*overrides, *stamp])
    if not multirun and config.hydra.mode != RunMode.MULTIRUN:
        if lists_values(overrides):
            # For Hydra's own words on a list of values without --multirun.
            config = compose(overrides, name=name, config_dir=config_dir)
        job = in_its_folder(validate(config), "")
        return Sweep(command, config, root, [job], frozenset(), is_multirun=False)
    _refuse_written_secrets(config)
    listed, keys = split_jobs(config)
    for key, _, value in (word.lstrip("+").partition("=") for job in listed for word in job):
        if key in keys and key.startswith("server.args.") and is_secret(key, value):
            raise CptError(
                f"{key} cannot be swept, since a job's folder would be named by a secret"
            )
    jobs = []
    for words in listed:
        settings = job_settings(config, [*words, *stamp], name, config_dir)
        jobs.append(in_its_folder(settings, job_folder(words, keys)))
    return Sweep(command, config, root, jobs, keys, is_multirun=True)


def _refuse_written_secrets(config: DictConfig) -> None:
    """Hydra saves a sweep's config and overrides as they were written."""
    written: Any = OmegaConf.to_container(config, resolve=False)
    keys = {
        "server.api_key": written["server"]["api_key"],
        "api.key": written.get("api", {}).get("key"),
    }
    keys |= {
        f"server.args.{name}": value
        for name, value in written["server"]["args"].items()
        if is_secret(name, value)
    }
    for key, value in keys.items():
        if value and "${" not in str(value):
            raise CptError(
                f"Hydra saves a sweep's config, so take {key} from the environment, as in "
                f"'++{key}=${{oc.env:MY_SECRET}}'"
            )


def in_its_folder(settings: Settings, name: str) -> Settings:
    """Returns the settings of the job whose folder has this name within `output_dir`."""
    folder = Path(settings.output_dir).expanduser() / name
    return settings.replace(output_dir=str(folder))


def lists_values(overrides: Sequence[str]) -> bool:
    parsed = OverridesParser.create().parse_overrides([*overrides])
    return any(override.is_sweep_override() for override in parsed)


def split_jobs(config: DictConfig) -> tuple[list[list[str]], frozenset[str]]:
    """Returns each job's overrides, and the keys that are swept."""
    with config_errors():
        params = [f"{k}={v}" for k, v in (config.hydra.sweeper.get("params") or {}).items()]
        parsed = OverridesParser.create().parse_overrides([*params, *config.hydra.overrides.task])
        keys = {o.key_or_group for o in parsed[: len(params)]}
        keys |= {o.key_or_group for o in parsed if o.is_sweep_override()}
        if not (count := _count_jobs(parsed)):
            raise CptError("this sweep has no job, since one of its ranges is empty")
        check_limit("jobs of a sweep", count, MAX_JOBS)
        # A later override of a key replaces an earlier one.
        words = {each.get_key_element(): _words(each) for each in parsed}
        return [list(job) for job in product(*words.values())], frozenset(keys)


def _words(override: Override) -> list[str]:
    """Returns one override for each of its values, spelt as Hydra's sweeper spells them."""
    key = override.get_key_element()
    if not override.is_sweep_override():
        return [f"{key}={override.get_value_element_as_str()}"]
    if not override.is_discrete_sweep():
        raise CptError(f"a sweep needs a list or a range of values, not {override.input_line}")
    return [f"{key}={value}" for value in override.sweep_string_iterator()]


def _count_jobs(overrides: Sequence[Override]) -> int:
    """Counts them without listing them, since a range may be huge."""

    def values(override: Override) -> int:
        if isinstance(sweep := override.value(), RangeSweep):
            return max(0, math.ceil(((sweep.stop or 0) - (sweep.start or 0)) / (sweep.step or 1)))
        return len(list(override.sweep_iterator())) if override.is_discrete_sweep() else 1

    return math.prod({each.get_key_element(): values(each) for each in overrides}.values())


def job_folder(overrides: Sequence[str], swept_keys: frozenset[str]) -> str:
    """Names a job's folder by its swept values alone, so that it stays if the sweep grows."""
    parts = [override.lstrip("+") for override in overrides]
    swept = sorted(part for part in parts if part.partition("=")[0] in swept_keys)
    return file_name(",".join(swept)) if swept else ""
