"""The demo's models, from the Hugging Face hub."""

from functools import cache
from pathlib import Path

from cpt_sgl.errors import CptError, first_line

DEMO_NOTICE = "The demo model shows costs, not accuracy: it is far too small to reason well."
HUB_IDS = {
    "demo:smollm2": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "demo:chat": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "demo:minilm": "sentence-transformers/all-MiniLM-L6-v2",
}
# Their repositories also hold the weights in several other formats.
FILES = [
    *("config.json", "generation_config.json", "model.safetensors"),
    *("tokenizer.json", "tokenizer_config.json"),
    *("modules.json", "sentence_bert_config.json", "1_Pooling/config.json"),
]


def locate(path: str) -> str:
    """Returns the folder of a demo model, fetched on first use.

    Any other path is returned as it is.
    """
    if not path.startswith("demo:"):
        return str(Path(path).expanduser()) if path.startswith("~") else path
    if path not in HUB_IDS:
        raise CptError(f"unknown demo model {path}: there are {', '.join(HUB_IDS)}")
    return _download(HUB_IDS[path])


@cache
def _download(hub_id: str) -> str:
    from huggingface_hub import snapshot_download

    try:
        return str(snapshot_download(hub_id, allow_patterns=FILES))
    except Exception as error:  # The hub's libraries raise a dozen unrelated kinds.
        raise CptError(
            f"cannot download {hub_id} from the Hugging Face hub: {first_line(error)}\n"
            "The demo needs the hub once. If it cannot be reached, set HF_ENDPOINT to a mirror, or "
            "give folders as model.path and method.pool.embedder."
        ) from None
