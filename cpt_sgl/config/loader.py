"""Hydra's config loader for our folder, got without disturbing a user's own Hydra app."""

from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import ClassVar

from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.version import VersionBase

CONF_DIR = Path(str(files("cpt_sgl.conf")))
VERSION_BASE = "1.3"


class _FurtherFolder(SearchPathPlugin):
    """Adds a folder where Hydra's --config-dir does, but only while we make a loader."""

    folder: ClassVar[Path | None] = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.folder is not None:
            search_path.append("command-line", f"file://{self.folder}")


@cache
def loader_for(further_folder: Path | None) -> ConfigLoader:
    """Returns a loader that searches our configs, and then `further_folder`.

    Hydra hands out a loader only through its global state, so we borrow that and put it back.

    Only one thread at a time may call this.
    """
    Plugins.instance().register(_FurtherFolder)
    state, version = GlobalHydra.instance(), VersionBase.instance()
    users_app, users_version = state.hydra, version.version_base
    state.clear()
    try:
        _FurtherFolder.folder = further_folder
        initialize_config_dir(str(CONF_DIR), JobRuntime.instance().get("name"), VERSION_BASE)
        return state.config_loader()
    finally:
        _FurtherFolder.folder = None
        state.hydra, version.version_base = users_app, users_version
