"""A running server's speculative decoding: finding it, checking it, and emptying its trie."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from cpt_sgl.client.connection import Connection, TransientError
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.runtime.speculation import DEFAULT_BREADTH, Speculation
from cpt_sgl.server.probes import probe
from cpt_sgl.settings import Settings

# A flush waits this long for the last problem's requests to leave the server.
FLUSH_SECONDS = 30
WITHOUT_DRAFTS = "change that, or use a server without drafts"


def drafts_cannot_work_with(obstacles: Iterable[str]) -> str:
    return f"speculative decoding (server.drafts) cannot work with {', '.join(obstacles)}"


def refuse_with_drafts(obstacles: Iterable[str]) -> None:
    if found := list(obstacles):
        raise CptError(f"{drafts_cannot_work_with(found)}: {WITHOUT_DRAFTS}")


def speculation_on(connection: Connection, info: Mapping[str, Any]) -> Speculation | None:
    """Finds the server's speculation.

    Behind a router `info` is empty, and a reply's counts tell.
    """
    if info:
        return Speculation.of(info)
    meta = probe(connection, sampling_params={"max_new_tokens": 2, "ignore_eos": True})
    if not (steps := meta.get("spec_verify_ct")):
        return None
    tokens = 1 + meta["spec_num_proposed_drafts"] // steps
    return Speculation(None, tokens, 2 * max(tokens, DEFAULT_BREADTH))


def draft_warnings(
    found: Speculation | None, info: Mapping[str, Any], settings: Settings
) -> Iterator[str]:
    wanted, tokens = settings.server.drafts, found.tokens if found else 0
    if wanted and wanted != tokens:
        yield (
            f"server.drafts={wanted} has no effect on a server that is already running, and this "
            f"one has {tokens or 'none'}. Give that key to `cpt serve`."
        )
    if found is None:
        return
    most = info.get("max_running_requests")
    if most and most < settings.branches * settings.concurrency:
        yield (
            f"The server has max_running_requests={most}, so some branches wait for others. With "
            "speculation SGLang sets 48, unless you give that flag or launch it by server.drafts."
        )
    if info.get("enable_deterministic_inference"):
        yield "With drafts, a GPU's draws depend on its earlier text, so `seed` does not fix them."


def empty_the_trie(connection: Connection) -> bool:
    """Returns whether it worked. It empties the KV cache too, so only do it to our own server."""
    path = f"/flush_cache?timeout={FLUSH_SECONDS}"
    try:
        connection.run(connection.send(path, timeout=2 * FLUSH_SECONDS, is_json=False))
    except (TransientError, ServerError):
        return False
    return True
