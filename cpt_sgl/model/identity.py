"""What tells one model from another, judged by the files on this machine. It never asks the hub."""

import filecmp
import hashlib
import json
import os
from contextlib import ExitStack
from pathlib import Path
from random import Random
from typing import Any, Literal, NamedTuple

from cpt_sgl.errors import CptError
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.model.files import load_config, model_file
from cpt_sgl.settings import ModelSettings

Likeness = Literal["the same", "other layers", "other weights", "unknown"]

# A fine-tune may change only a few matrices of each layer, so the sample is spread over all.
SAMPLED_TENSORS, SAMPLED_VALUES = 512, 256
LARGEST_COMPARED = 2**28
WEIGHT_FILES = ("*.safetensors", "pytorch_model*.bin", "*.gguf")
SAMPLED_BLOCKS, BLOCK_BYTES = 256, 4096
# Saving a config again changes these.
ABOUT_THE_SAVING = ("_name_or_path", "transformers_version")


class Fingerprint(NamedTuple):
    config: str
    # None if this machine lacks the weights.
    weights: str | None
    # None for a model that is not from the hub.
    commit: str | None


def fingerprint_of(model: ModelSettings, chat_template: object) -> Fingerprint:
    """Digests the model's files as they are now."""
    config = {
        key: value
        for key, value in load_config(model, offline=True).items()
        if key not in ABOUT_THE_SAVING
    }
    text = json.dumps([config, chat_template], sort_keys=True, default=str)
    folder = model_file(model, "config.json", offline=True).parent
    return Fingerprint(
        hashlib.sha256(text.encode()).hexdigest()[:12],
        _digest_of_weights(folder),
        folder.name if model.is_on_the_hub else None,
    )


def _digest_of_weights(folder: Path) -> str | None:
    """Samples evenly spaced blocks, since reading all would take minutes."""
    paths = sorted(path for pattern in WEIGHT_FILES for path in folder.glob(pattern))
    digest = hashlib.sha256()
    for path in paths:
        size = path.stat().st_size
        digest.update(str(size).encode())
        with path.open("rb") as file:
            for start in range(0, size, max(BLOCK_BYTES, size // SAMPLED_BLOCKS)):
                digest.update(os.pread(file.fileno(), BLOCK_BYTES, start))
    return digest.hexdigest()[:12] if paths else None


def likeness(first: ModelSettings, second: ModelSettings) -> Likeness:
    if (first.path, first.revision or "main") == (second.path, second.revision or "main"):
        return "the same"
    one, other = _folder(first), _folder(second)
    if one and other and one.samefile(other):
        return "the same"
    layers = _layers(first), _layers(second)
    if None not in layers and layers[0] != layers[1]:
        return "other layers"
    if one is None or other is None:
        return "unknown"
    if (are_equal := _have_equal_weights(one, other)) is not None:
        return "the same" if are_equal else "other weights"
    # The hub's cache may hold no more than a config, which a fine-tune shares with its base.
    is_a_copy = not (first.is_on_the_hub and second.is_on_the_hub) and _are_copies(one, other)
    return "the same" if is_a_copy else "unknown"


def _layers(model: ModelSettings) -> tuple[object, ...] | None:
    try:
        found = architecture_of(model, offline=True)
    except CptError:
        return None
    return found.kind, found.hidden, found.vocabulary, found.layers, found.quantisation.method


def _folder(model: ModelSettings) -> Path | None:
    try:
        config = model_file(model, "config.json", offline=True)
        return config.parent if config.is_file() else None
    except Exception:  # The hub's libraries raise a dozen unrelated kinds.
        return None


def _have_equal_weights(one: Path, other: Path) -> bool | None:
    """Compares the first values of tensors that both have. Returns None without such tensors.

    They are rounded to bfloat16, so that a copy in other shards or in float32 is equal too.
    """
    import torch
    from safetensors import SafetensorError, safe_open

    with ExitStack() as stack:

        def tensors_in(folder: Path) -> dict[str, Any]:
            files = (safe_open(path, "pt") for path in sorted(folder.glob("*.safetensors")))
            opened = map(stack.enter_context, files)
            return {name: file.get_slice(name) for file in opened for name in file.keys()}  # noqa: SIM118

        def start_of(tensor: Any) -> Any:
            values = tensor[:1] if len(tensor.get_shape()) > 1 else tensor[...]
            return values.flatten()[:SAMPLED_VALUES].to(torch.bfloat16)

        try:
            ours, theirs = tensors_in(one), tensors_in(other)
        except (OSError, SafetensorError):
            return None
        if not (names := sorted(ours.keys() & theirs.keys())):
            return None
        sample = Random(0).sample(names, min(len(names), SAMPLED_TENSORS))
        return all(torch.equal(start_of(ours[name]), start_of(theirs[name])) for name in sample)


def _are_copies(one: Path, other: Path) -> bool:
    """Tells whether two folders have the same small files, and no large one that would take long
    to compare."""
    names, others = (
        {file.name for file in each.iterdir() if file.is_file()} for each in (one, other)
    )
    return names == others and all(
        (one / name).stat().st_size < LARGEST_COMPARED
        and filecmp.cmp(one / name, other / name, shallow=False)
        for name in names
    )
