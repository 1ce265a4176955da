"""From Hydra overrides to validated settings."""

import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from traceback import walk_tb

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from cpt_sgl.blackboard.layouts import LAYOUTS
from cpt_sgl.config.headers import hidden_headers
from cpt_sgl.config.loader import loader_for
from cpt_sgl.config.texts import as_typed
from cpt_sgl.errors import CptError
from cpt_sgl.methods.catalogue import check_runnable, parse_settings
from cpt_sgl.search.extractors import EXTRACTORS
from cpt_sgl.settings import HardwareSettings, Settings
from cpt_sgl.text.overrides import hydra_literal

_hydra_lock = threading.Lock()


@dataclass(frozen=True)
class Command:
    """What Hydra composes a config from."""

    overrides: Sequence[str]
    name: str = "config"
    config_dir: str | None = None


def load_settings(overrides: Sequence[str] = ()) -> Settings:
    """Composes and validates. Raises CptError for an unknown key or an impossible value."""
    return validate(compose(overrides))


def overridden(stored: Settings, given: Settings, overrides: Sequence[str]) -> Settings:
    """Returns a run folder's settings, with the hardware and the overridden keys from `given`.

    Where the folder names an extension, our default takes its place, so that it is never imported.
    A folder may come from anyone, so it chooses no server and allows no code either.
    """
    config, asked = stored.model_dump(mode="json"), given.model_dump(mode="json")
    config["hardware"] = asked["hardware"] = given.hardware and given.hardware.model_dump()
    keys = [word.lstrip("+~").partition("=")[0] for word in overrides]
    keys += ["model.trust_remote_code", "server.url"]
    for key, known in (("layout", LAYOUTS), ("extractor", EXTRACTORS)):
        if config["method"].get(key) not in list(known):
            keys.append(f"method.{key}")
    for key in keys:
        *sections, last = key.split(".")
        source, target = asked, config
        for section in sections:
            source, target = source.get(section, {}), target.get(section, {})
        if last in source:
            target[last] = source[last]
    return parse_settings(config)


def override(key: str, value: object) -> str:
    """Returns an override whose value Hydra takes literally, whatever characters it has."""
    return f"{key}={hydra_literal(value)}"


def compose(
    overrides: Sequence[str],
    *,
    sweep: bool = False,
    name: str = "config",
    config_dir: str | None = None,
) -> DictConfig:
    """Leaves Hydra's global state as it is, so that this works inside a user's own Hydra app."""
    overrides = as_typed(overrides)
    with _hydra_lock, config_errors():
        mode = RunMode.MULTIRUN if sweep else RunMode.RUN
        loader = _loader(config_dir)
        try:
            config = loader.load_configuration(name, list(overrides), mode)
        except HydraException:
            _check_named_files(loader, overrides)
            raise
        _check_used_files(loader, config, overrides, mode)
        return config


def _loader(config_dir: str | None) -> ConfigLoader:
    return loader_for(None if config_dir is None else Path(config_dir).resolve())


def _check_named_files(loader: ConfigLoader, overrides: Sequence[str]) -> None:
    """Raises CptError if a file that an override names has a header that Hydra overlooks."""
    folders = [Path(source.path) for source in loader.get_sources() if source.scheme() == "file"]
    for word in overrides:
        group, _, option = word.lstrip("+").partition("=")
        if error := hidden_headers(folders, [group]).get(f"{group}/{option}"):
            raise error


def _check_used_files(
    loader: ConfigLoader, config: DictConfig, overrides: Sequence[str], mode: RunMode
) -> None:
    """Raises CptError if a file that went into `config` has a header that Hydra overlooks."""
    runtime = config.hydra.runtime
    folders = [Path(source.path) for source in runtime.config_sources if source.schema == "file"]
    groups = [str(choice).partition("@")[0] for choice in runtime.choices]
    # Listing the files that were used takes almost as long as composing them.
    if errors := hidden_headers(folders, groups):
        used = loader.compute_defaults_list(config.hydra.job.config_name, list(overrides), mode)
        for default in used.defaults:
            if default.config_path in errors:
                raise errors[default.config_path]


def validate(config: DictConfig) -> Settings:
    """Imports the extensions, so that a wrong choice is refused before any work."""
    with config_errors():
        keys = [str(key) for key in config if key != "hydra"]
        job = config if len(keys) == len(config) else OmegaConf.masked_copy(config, keys)
        _check_hardware(job)
        values = OmegaConf.to_container(job, resolve=True, throw_on_missing=True)
    settings = parse_settings(values)
    check_runnable(settings)
    return settings


def _check_hardware(config: DictConfig) -> None:
    """Names all the missing rates of the hardware. OmegaConf would name only the first."""
    hardware = config.get("hardware")
    if not isinstance(hardware, DictConfig):
        return
    needed = [key for key, field in HardwareSettings.model_fields.items() if field.is_required()]
    # A key whose value is ??? is not `in` its config.
    if missing := [f"hardware.{key}" for key in needed if key not in hardware]:
        raise CptError(
            f"this hardware lacks {', '.join(missing)}. Set them, or run `cpt doctor` on that "
            "machine, which measures them and prints a config to keep."
        )


@contextmanager
def config_errors() -> Iterator[None]:
    """Turns Hydra's and OmegaConf's errors into CptError."""
    try:
        yield
    except UnicodeDecodeError as error:
        # Only Hydra's own frame knows which file it was reading.
        paths = (frame.f_locals.get("full_path") for frame, _ in walk_tb(error.__traceback__))
        if (path := next(filter(None, paths), None)) is None:
            raise
        raise CptError(f"{path} is not UTF-8: save it in that encoding") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        text = str(error) or str(error.__cause__)
        if unknown := re.match(r"Could not override '([^']+)'", text):
            hint = " (SGLang's flags take a +)" if unknown[1].startswith("server.args.") else ""
            if unknown[1].startswith("hardware."):
                hint = " (choose a GPU first, such as hardware=h100)"
            text = f"unknown key {unknown[1]}{hint}; `cpt run --cfg job` lists the keys"
        elif isinstance(error, OverrideParseException):
            text = (
                f"cannot read the override {error.override.partition('=')[0]!r}: write key=value, "
                "and put a value with special characters in quotes: \"key='a (b)'\""
            )
        raise CptError(text.split("\nConfig search path")[0].strip()) from None
    except ValueError as error:
        if not str(error).startswith("Config group override"):
            raise
        raise CptError(
            "a group such as model or hardware takes the name of one of its files, not null or a "
            "number; leave the group out for its default"
        ) from None


def take_api_key(overrides: list[str]) -> list[str]:
    """Moves `server.api_key` to the environment, since Hydra prints and saves overrides."""
    kept, key = [], None
    for word in overrides:
        name, _, value = word.partition("=")
        if name.lstrip("+") != "server.api_key" or value == "null" or value.startswith("${"):
            kept.append(word)
        elif value[:1] in ("'", '"'):
            with config_errors():
                key = str(OverridesParser.create().parse_override(word).value())
        else:
            key = value
    if key is not None:
        os.environ["CPT_SERVER_KEY"] = key
    return kept
