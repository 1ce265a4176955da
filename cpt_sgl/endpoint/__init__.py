"""An OpenAI-compatible endpoint, behind which any of our methods acts as a model."""
