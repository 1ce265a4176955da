"""The tokenizer and config of the served model. Its weights are the server's business."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.demo import locate
from cpt_sgl.settings import ModelSettings


def load_chat(model: ModelSettings) -> Chat:
    from transformers import AutoTokenizer

    with loading("model.path", model.path) as path:
        tokenizer = AutoTokenizer.from_pretrained(path, trust_remote_code=model.trust_remote_code)
    return Chat(tokenizer)


def load_config(model: ModelSettings) -> Any:
    from transformers import AutoConfig

    with loading("model.path", model.path) as path:
        config = AutoConfig.from_pretrained(path, trust_remote_code=model.trust_remote_code)
    return config.get_text_config()


@contextmanager
def loading(key: str, path: str, demo: str = "model=demo") -> Iterator[str]:
    """Yields what to load, and turns a failure into advice."""
    located = locate(path)
    if located.startswith((".", "/")) and not Path(located).is_dir():
        raise CptError(f"{key}: there is no folder {path}")
    try:
        yield located
    except Exception as error:  # The hub's libraries raise a dozen unrelated kinds.
        cause = str(error).strip().partition("\n")[0]
        raise CptError(
            f"cannot load {path}: {cause}\nWithout the Hugging Face hub, set {key} to a folder, "
            f"or try {demo}."
        ) from None
