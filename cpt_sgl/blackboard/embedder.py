"""Sentence embeddings for deduplication."""

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from cpt_sgl.blackboard.pool import Vectors
from cpt_sgl.model.files import loading


class Embedder:
    def __init__(self, model: str, device: str) -> None:
        from sentence_transformers import SentenceTransformer
        from transformers.utils.logging import disable_progress_bar

        disable_progress_bar()
        self._lock = threading.Lock()
        with loading("method.pool.embedder", model) as path:
            self._model = SentenceTransformer(path, device=device)
            _use_onednn(self._model)
            self(["The first call is slow, and no problem's latency should pay for it."])

    def __call__(self, texts: Sequence[str]) -> Vectors:
        distinct = {text: row for row, text in enumerate(dict.fromkeys(texts))}
        with self._lock:
            vectors = self._model.encode(list(distinct), show_progress_bar=False)
        return np.asarray(vectors, dtype=np.float32)[[distinct[text] for text in texts]]


def _use_onednn(model: Any) -> None:
    """Speeds up a CPU's float32 products, which are most of the coordinator's time."""
    import torch

    for layer in model.modules() if torch.backends.mkldnn.is_available() else ():  # type: ignore[no-untyped-call]
        if type(layer) is torch.nn.Linear and layer.weight.type() == "torch.FloatTensor":
            product = partial(
                torch.ops.mkldnn._linear_pointwise, attr="none", scalars=[], algorithm=""
            )
            layer.forward = partial(product, W=layer.weight, B=layer.bias)  # type: ignore[method-assign]
