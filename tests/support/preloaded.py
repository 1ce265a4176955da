"""What the parent of `warm_start`'s processes imports."""

import gc

gc.disable()

import sglang.srt.entrypoints.http_server  # noqa: E402
import sglang.srt.models.registry  # noqa: E402, F401

gc.freeze()
gc.enable()
