"""The devices that a server ran on, counted and put into words."""

import math

from pydantic import JsonValue

from cpt_sgl.records import Environment
from cpt_sgl.server.facts import is_a_router

PARALLELISM = ("tp_size", "pp_size", "dp_size")


def device_count(flags: dict[str, JsonValue]) -> int | None:
    """Returns None behind a router, which tells no flags."""
    if is_a_router(flags):
        return None
    return math.prod(int(str(flags.get(key) or 1)) for key in PARALLELISM)


def device_name(environment: Environment) -> str:
    """Names one of the devices that the model ran on, as far as the server told."""
    kind = environment.server_flags.get("device")
    if kind is None or not environment.server_is_local:
        return f"{kind or 'a device'} on another machine"
    if kind == "cpu":
        return f"{environment.cpu}, {environment.cores} cores"
    return environment.gpus[0] if environment.gpus else str(kind)


def describe_hardware(environment: Environment) -> str:
    """Names all the devices, and how the model was split over them."""
    flags = environment.server_flags
    count = device_count(flags)
    if count is None:
        return f"unknown devices behind a router ({environment.replicas} replicas in use)"
    name = device_name(environment)
    is_this_cpu = environment.server_is_local and flags.get("device") == "cpu"
    if not is_this_cpu:
        name = f"{count} × {name}"
    split = [f"{key}={flags[key]}" for key in PARALLELISM if flags.get(key) not in (None, 1)]
    return f"{name} ({', '.join(split)})" if split else name
