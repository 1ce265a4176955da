"""Every kind of request that a run will make, once, before any problem's clock starts.

A GPU server compiles a kernel when it is first needed, which can take minutes.
"""

from collections.abc import Sequence
from dataclasses import replace

from cpt_sgl.client.engine import WARM, Decoding, Grafts, Prompt
from cpt_sgl.client.session import Session
from cpt_sgl.text.tokens import Tokens

SCOPE = "rehearsal-"
OUTPUT_TOKENS = 3


def rehearse(session: Session, head: Tokens, decodings: Sequence[Decoding], grafts: bool) -> None:
    """Sends those requests to each replica.

    `head` is longer than a page, so that later ones hit it.
    """

    def on(replica: int) -> None:
        start = Prompt(
            head, "warmup", grafts=Grafts(len(head)) if grafts else None, replica=replica
        )
        session.generate(start, WARM)
        forks = [replace(start, tokens=head + head[i : i + 2], branch=i) for i in range(2)]
        for decoding in decodings:
            short = [replace(decoding, max_tokens=OUTPUT_TOKENS)] * len(forks)
            list(session.threads.map(session.generate, forks, short))
        if grafts:
            history = forks[0].tokens
            span = Grafts(len(head), ((len(history), len(history) + 4),))
            session.generate(replace(forks[0], tokens=history + head[-6:], grafts=span), WARM)

    with session:
        list(session.threads.map(on, range(len(session.replicas.schedulers))))
