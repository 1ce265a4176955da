"""From Hydra overrides to validated settings."""

import json
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from cpt_sgl.errors import CptError
from cpt_sgl.methods.catalogue import method_of, parse_settings
from cpt_sgl.settings import Settings

CONF_DIR = Path(str(files("cpt_sgl.conf")))

HYDRA_WORDS = ("true", "false", "null", "inf", "nan")

_hydra_lock = threading.Lock()


def load_settings(overrides: Sequence[str] = ()) -> Settings:
    """Compose and validate. Raises CptError for an unknown key or an impossible value."""
    return validate(compose(overrides))


def override(key: str, value: object) -> str:
    """An override whose value Hydra takes literally, whatever characters it has."""
    if value is None or isinstance(value, bool | int | float):
        return f"{key}={json.dumps(value)}"
    text = str(value)
    if re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII) and text.lower() not in HYDRA_WORDS:
        return f"{key}={text}"
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return f"{key}={QuotedString(text, Quote.single).with_quotes()}"


def compose(
    overrides: Sequence[str],
    *,
    sweep: bool = False,
    name: str = "config",
    config_dir: str | None = None,
) -> DictConfig:
    """Compose without Hydra's global state, so that this works inside a user's own Hydra app."""
    with _hydra_lock, config_errors():
        setup_globals()
        search_path = create_config_search_path(str(CONF_DIR))
        if config_dir is not None:
            folder = f"file://{Path(config_dir).resolve()}"
            search_path.prepend("command-line", folder, SearchPathQuery(provider="schema"))
        mode = RunMode.MULTIRUN if sweep else RunMode.RUN
        return ConfigLoaderImpl(search_path).load_configuration(name, list(overrides), mode)


def validate(config: DictConfig) -> Settings:
    """Imports what is plugged in, so that a wrong choice is refused before any work."""
    with config_errors():
        job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        values = OmegaConf.to_container(job, resolve=True, throw_on_missing=True)
    settings = parse_settings(values)
    method_of(settings).needs()
    return settings


@contextmanager
def config_errors() -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors into CptError."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        text = str(error) or str(error.__cause__)
        if unknown := re.match(r"Could not override '([^']+)'", text):
            hint = " (SGLang's flags take a +)" if unknown[1].startswith("server.args.") else ""
            text = f"unknown key {unknown[1]}{hint}; `cpt run --cfg job` lists the keys"
        elif isinstance(error, OverrideParseException):
            text = (
                f"cannot read the override {error.override.partition('=')[0]!r}: write key=value, "
                "and put a value with special characters in quotes: \"key='a (b)'\""
            )
        raise CptError(text.split("\nConfig search path")[0].strip()) from None
