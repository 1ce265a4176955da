"""Model classes that SGLang lacks. It finds them through SGLANG_EXTERNAL_MODEL_PACKAGE."""
