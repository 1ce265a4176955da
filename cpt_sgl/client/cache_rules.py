"""How much of a cached sequence SGLang can reuse, which depends on the model's layers."""

from dataclasses import dataclass

from cpt_sgl.text.tokens import Tokens, common_prefix


@dataclass(frozen=True)
class CacheRules:
    page_size: int = 1
    # A sliding-window layer may keep the KV of a sequence's last tokens only.
    has_windows: bool = False
    # A recurrent layer has one state, which is kept at multiples of this. 0 for no such layer.
    state_interval: int = 0

    def reusable(self, tokens: Tokens, cached: Tokens) -> int:
        """Returns how many of `tokens` are surely served from the cached sequence."""
        shared = common_prefix(tokens, cached)
        if (self.has_windows or self.state_interval) and shared < len(cached):
            return 0
        if self.state_interval:
            # The state at the very end is of no use to a prompt that ends there too.
            return 0 if shared == len(tokens) else shared - shared % self.state_interval
        return shared

    def hit(self, reusable: int, prompt_length: int) -> int:
        """Returns the cached tokens that the server reports for a prompt.

        The server always computes a prompt's last token, and caches whole pages only.
        """
        hit = min(reusable, prompt_length - 1)
        return hit - hit % self.page_size
