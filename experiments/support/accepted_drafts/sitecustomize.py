"""On the PYTHONPATH of a server with SGLANG_SIMULATE_ACC_LEN: its accepted tokens are random.

SGLang's simulation writes one token over and over, so all branches would share their whole KV.
"""

from typing import Any

from cpt_sgl.runtime import entry

install = entry.install


def draw_the_tokens(_accepted: object, *, predict: Any, **_others: object) -> None:
    predict.random_(20, 250)


def install_with_random_tokens() -> None:
    install()
    from sglang.srt.plugins.hook_registry import HookRegistry, HookType

    simulation = "sglang.srt.speculative.spec_utils.generate_simulated_accept_index"
    HookRegistry.register(simulation, draw_the_tokens, HookType.AFTER)


entry.install = install_with_random_tokens
