"""Hydra's config loader for our folder."""

from importlib.resources import files
from pathlib import Path

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.utils import setup_globals

CONF_DIR = Path(str(files("cpt_sgl.conf")))
VERSION_BASE = "1.3"


def loader_for(further_folder: Path | None) -> ConfigLoader:
    """Returns a loader that searches our configs, and then `further_folder`.

    Hydra's public `compose` knows no sweeps, and needs the global state that a user's own Hydra
    app may hold. These internals are safe to use while pyproject.toml pins Hydra to 1.3.
    """
    setup_globals()
    search_path = create_config_search_path(str(CONF_DIR))
    if further_folder is not None:
        search_path.prepend("command-line", f"file://{further_folder}", SearchPathQuery("schema"))
    return ConfigLoaderImpl(search_path)
