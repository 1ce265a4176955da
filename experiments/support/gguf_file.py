"""SmolLM3's weights as a Q8_0 file for llama.cpp.

The file is for timing only: it has no tokenizer, and its queries and keys keep transformers' order.
"""

import json
from pathlib import Path

import gguf
from safetensors import safe_open

Q8_0 = gguf.GGMLQuantizationType.Q8_0


def write_q8(model: Path, file: Path) -> None:
    config = json.loads((model / "config.json").read_text())
    layers, heads = config["num_hidden_layers"], config["num_attention_heads"]
    writer = gguf.GGUFWriter(file, "smollm3")
    writer.add_block_count(layers)
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(heads)
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_dimension_count(config["hidden_size"] // heads)
    writer.add_vocab_size(config["vocab_size"])
    writer.add_tokenizer_model("none")
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q8_0)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.SMOLLM3, layers)
    for shard in sorted(model.glob("*.safetensors")):
        with safe_open(shard, "pt") as tensors:
            for name in list(tensors.keys()):
                values = tensors.get_tensor(name).float().numpy()
                theirs = str(names.get_name(name, try_suffixes=(".weight",)))
                if values.ndim == 1:
                    writer.add_tensor(theirs, values)
                else:
                    writer.add_tensor(theirs, gguf.quantize(values, Q8_0), raw_dtype=Q8_0)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
