"""Plugins that run inside the SGLang server. Only this package imports sglang.srt."""
