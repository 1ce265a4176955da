"""Keeps a launch from waiting on the hub for a file that few models have.

SGLang asks for hf_quant_config.json each time that it reads the model's config, and sleeps between
retries. Here it is asked for once, and SGLang then reads the answer from the hub's cache.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import huggingface_hub
from sglang.srt.plugins.hook_registry import HookRegistry, HookType

OPTIONAL_FILE = "hf_quant_config.json"
TIMEOUT_SECONDS = 5


def install() -> None:
    target = "sglang.srt.configs.model_config.ModelConfig._parse_quant_hf_config"
    HookRegistry.register(target, _read_from_the_cache, HookType.AROUND)


def _read_from_the_cache(parse: Callable[[Any], Any], config: Any) -> Any:
    if not Path(config.model_path).exists():
        _fetch_if_present(config.model_path, config.revision)
    with patch.object(huggingface_hub.constants, "HF_HUB_OFFLINE", True):
        return parse(config)


@cache
def _fetch_if_present(model: str, revision: str | None) -> None:
    url = huggingface_hub.hf_hub_url(model, OPTIONAL_FILE, revision=revision)
    with suppress(Exception):  # The hub's libraries raise a dozen unrelated kinds.
        huggingface_hub.get_hf_file_metadata(url, timeout=TIMEOUT_SECONDS)
        huggingface_hub.hf_hub_download(model, OPTIONAL_FILE, revision=revision)
