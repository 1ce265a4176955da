"""The tokenizer and config of the served model. Its weights are the server's business."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError, first_line
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.demo import locate
from cpt_sgl.model.template import Template
from cpt_sgl.settings import ModelSettings
from cpt_sgl.text.files import read_text

# A multimodal model has these outside its text model's part.
OUTER_KEYS = ("architectures", "quantization_config", "tie_word_embeddings")
WHOLE_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")
MERGE_THE_ADAPTER = (
    "Merge the LoRA adapter into its base model, as PEFT's merge_and_unload() does, save that "
    "with its tokenizer, and give the folder as model.path."
)


def load_chat(model: ModelSettings, loaded: Template | None = None) -> Chat:
    """Loads the model's chat.

    Given a `loaded` template, it takes only the arguments from `model`.
    """
    template = replace(loaded or load_template(model), arguments=dict(model.template_args))
    return Chat(template, model.thinking)


def load_template(model: ModelSettings) -> Template:
    from transformers import AutoTokenizer

    with _loading_model(model) as path:
        tokenizer = AutoTokenizer.from_pretrained(
            path, revision=model.revision, trust_remote_code=model.trust_remote_code
        )
    tokenizer.chat_template = own_template(model) or tokenizer.chat_template
    if not tokenizer.chat_template:
        raise CptError(f"{model.path} has no chat template: give one as model.chat_template=FILE")
    return Template(tokenizer, dict(model.template_args), model.date)


def own_template(model: ModelSettings) -> str | None:
    """Returns the text of `model.chat_template`, which is a file or the template itself."""
    given = model.chat_template
    if given is None or "{{" in given or "{%" in given:
        return given
    text = read_text(Path(given).expanduser())
    if "messages" not in text:
        raise CptError(f"model.chat_template: {given} is no Jinja template over `messages`")
    return text


def load_config(model: ModelSettings, *, offline: bool = False) -> dict[str, Any]:
    """Returns the text model's part of config.json. It runs no code from the model's folder.

    Importing transformers takes seconds, so that is asked only for what the file leaves to
    defaults.
    """
    with _loading_model(model, offline=offline):
        file = model_file(model, "config.json", offline=offline)
        whole = json.loads(file.read_bytes())
        outer = {key: whole[key] for key in OUTER_KEYS if key in whole}
        config: dict[str, Any] = outer | (
            whole.get("text_config") or whole.get("llm_config") or whole
        )
    has_pattern = "layer_types" in config or not config.get("sliding_window")
    if has_pattern and config.keys() >= {"vocab_size", "hidden_size", "max_position_embeddings"}:
        return config
    from transformers import AutoConfig

    with suppress(Exception):  # Where transformers does not know the model, the file must do.
        known = AutoConfig.from_pretrained(file.parent, trust_remote_code=False).get_text_config()
        aliases = {name: getattr(known, name) for name in known.attribute_map}
        return outer | aliases | dict(known.to_dict())
    return config


def model_file(model: ModelSettings, name: str, *, offline: bool) -> Path:
    """Returns a file of the model's folder or revision. The hub's errors pass through."""
    if not model.is_on_the_hub:
        return Path(locate(model.path), name)
    from huggingface_hub import hf_hub_download

    revision = model.revision
    return Path(hf_hub_download(model.path, name, revision=revision, local_files_only=offline))


@contextmanager
def _loading_model(model: ModelSettings, *, offline: bool = False) -> Iterator[str]:
    _refuse_an_adapter(model, offline=True)
    try:
        with loading("model.path", model.path) as path:
            yield path
    except CptError as error:
        _refuse_an_adapter(model, offline=offline)
        if model.revision:
            raise CptError(f"with model.revision={model.revision}, {error}") from None
        raise


def _refuse_an_adapter(model: ModelSettings, *, offline: bool) -> None:
    if model.is_demo:
        return
    try:
        file = model_file(model, "adapter_config.json", offline=offline)
    except Exception:  # The hub's libraries raise a dozen unrelated kinds.
        return
    # A merged model's folder may still hold the adapter's config.
    if file.is_file() and not any(any(file.parent.glob(name)) for name in WHOLE_WEIGHTS):
        raise CptError(f"model.path: {model.path} is an adapter, not a model. {MERGE_THE_ADAPTER}")


@contextmanager
def loading(key: str, path: str) -> Iterator[str]:
    """Yields what to load, and turns a failure into advice."""
    located = locate(path)
    if located.startswith((".", "/")) and not Path(located).is_dir():
        raise CptError(f"{key}: there is no folder {path}")
    try:
        yield located
    except Exception as error:  # The hub's libraries raise a dozen unrelated kinds.
        raise CptError(
            f"cannot load {path}: {first_line(error)}\n"
            f"Without the Hugging Face hub, set {key} to a folder."
        ) from None
