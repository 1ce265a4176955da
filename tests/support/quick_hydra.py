"""Keeps what Hydra reads and merges from our own config files, which no test changes.

Overrides are still applied by Hydra, and a file from any other folder is never cached.
"""

import pickle

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository

from cpt_sgl.config.loader import CONF_DIR

OURS = {"hydra.conf", str(CONF_DIR), ""}
_pickles = {}


def install():
    read, merge = ConfigRepository.load_config, ConfigLoaderImpl._compose_config_from_defaults_list

    def read_once(self, config_path):
        return _once(self, [config_path], config_path, lambda: read(self, config_path))

    def merge_once(self, defaults, repo):
        key = tuple((each.config_path, each.package) for each in defaults)
        return _once(repo, [path for path, _ in key], key, lambda: merge(self, defaults, repo))

    ConfigRepository.load_config = read_once
    ConfigLoaderImpl._compose_config_from_defaults_list = merge_once


def _once(repository, paths, key, make):
    others = [source for source in repository.get_sources() if source.path not in OURS]
    if any(source.is_config(path) for source in others for path in paths):
        return make()
    if key not in _pickles:
        _pickles[key] = pickle.dumps(make())
    return pickle.loads(_pickles[key])
