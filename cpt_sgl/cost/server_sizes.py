"""The numbers among a server's flags that costs depend on. Each function raises CptError."""

import re
from decimal import Decimal
from typing import NamedTuple

from cpt_sgl.errors import CptError
from cpt_sgl.settings import ServerSettings

# SGLang reads these behind a number of tokens.
SUFFIXES = {"k": 10**3, "M": 10**6, "G": 10**9, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30}
_SUFFIXED = re.compile(rf"(\d+(?:\.\d+)?)({'|'.join(SUFFIXES)})")


class _DataRanks(NamedTuple):
    # DP attention splits the `tp_size` GPUs among its replicas. Otherwise each has `tp_size`.
    within: int
    beside: int


def attention_ranks(server: ServerSettings) -> int:
    """Returns how many GPUs share one replica's KV pool."""
    return max(1, _tensor_ranks(server) // _data_ranks(server).within)


def gpus_of(server: ServerSettings) -> int:
    return _tensor_ranks(server) * _data_ranks(server).beside


def replicas_of(server: ServerSettings) -> int:
    return gpus_of(server) // attention_ranks(server)


def given_pool(server: ServerSettings) -> int | None:
    """Returns the size of the KV pool in tokens, unless a GPU's memory decides it."""
    if found := _SUFFIXED.fullmatch(str(server.flags.get("max_total_tokens"))):
        return max(1, int(Decimal(found[1]) * SUFFIXES[found[2]]))
    usual = server.cpu_kv_tokens if server.device == "cpu" else None
    return size_flag(server, "max_total_tokens", 0) or server.kv_tokens or usual


def given_static_share(server: ServerSettings) -> float | None:
    """Returns the share of a GPU's memory for weights and KV pool, if the user has set it."""
    if (given := server.flags.get("mem_fraction_static")) is None:
        return None
    if re.fullmatch(r"\d*\.?\d+", str(given)) and 0 < (share := float(str(given))) <= 1:
        return share
    raise CptError(f"server.args.mem_fraction_static must be above 0 and at most 1, not {given!r}")


def size_flag(server: ServerSettings, name: str, default: int) -> int:
    if (given := server.flags.get(name)) is None:
        return default
    if re.fullmatch(r"0*[1-9][0-9]*", str(given)):
        return int(str(given))
    raise CptError(f"server.args.{name} must be a whole number from 1 up, not {given!r}")


def _tensor_ranks(server: ServerSettings) -> int:
    return size_flag(server, "tp_size", server.tp_size)


def _data_ranks(server: ServerSettings) -> _DataRanks:
    within = size_flag(server, "attn_dp_size", 1)
    beside = size_flag(server, "dp_size", server.dp_size)
    # The older way to ask for DP attention.
    if within == 1 and server.flags.get("enable_dp_attention"):
        return _DataRanks(within=beside, beside=1)
    return _DataRanks(within, beside)
