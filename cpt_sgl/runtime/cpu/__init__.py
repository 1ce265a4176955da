"""The platform, attention and sampler that let SGLang run on a plain CPU."""
