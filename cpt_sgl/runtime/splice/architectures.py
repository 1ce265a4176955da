"""The models whose cached keys can be moved. The launcher needs this too, and no torch."""

# In these, RoPE is the last thing done to a key, in every layer that has RoPE.
ARCHITECTURES = (
    "LlamaForCausalLM",
    "MistralForCausalLM",
    "Qwen2ForCausalLM",
    "Qwen2MoeForCausalLM",
    "Qwen3ForCausalLM",
    "Qwen3MoeForCausalLM",
    "SmolLM3ForCausalLM",
)
# Pure rotations at fixed frequencies: SGLang's class for each `rope_type` of a config.
ROTARIES = {"default": "RotaryEmbedding", "llama3": "Llama3RotaryEmbedding"}
