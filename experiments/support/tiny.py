"""Random-weight models with a byte tokenizer: the real server's behaviour at almost no compute."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast
from transformers.utils.logging import disable_progress_bar

CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
CONTROLS = ("<|endoftext|>", "<|im_start|>", "<|im_end|>")
BYTES = 256


def byte_tokenizer(template: str = CHATML, controls: Sequence[str] = CONTROLS) -> Any:
    """The last of `controls` ends a sequence."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({symbol: i for i, symbol in enumerate(alphabet)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    core.decoder = decoders.ByteLevel()
    core.add_special_tokens(list(controls))
    return PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token=controls[-1], chat_template=template
    )


def save_model(
    folder: Path,
    kind: str = "qwen3",
    template: str = CHATML,
    controls: Sequence[str] = CONTROLS,
    **changes: Any,
) -> Path:
    """Its branches never end by themselves, since it hardly ever picks a control token."""
    tokenizer = byte_tokenizer(template, controls)
    sizes = {
        "vocab_size": len(tokenizer),
        "hidden_size": 64,
        "intermediate_size": 96,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "head_dim": 16,
        "max_position_embeddings": 8192,
        "initializer_range": 0.2,
        "tie_word_embeddings": False,
        "bos_token_id": None,
        "eos_token_id": tokenizer.eos_token_id,
    }
    disable_progress_bar()
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **sizes | changes))
    model.lm_head.weight.data[BYTES:] = 0
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder
