"""Numbers as people read them."""

from collections.abc import Callable

UNDEFINED = "–"

Format = Callable[[float], str]


def scaled(value: float, unit: str = "") -> str:
    for prefix in ("", "k", "M", "G", "T", "P", "E"):
        if abs(value) < 999.5 or prefix == "E":
            break
        value /= 1000
    return f"{value:.3g} {prefix}{unit}".strip()


def count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def flops(value: float) -> str:
    return scaled(value, "FLOPs")


def size(value: float) -> str:
    return scaled(value, "B")


def seconds(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:,.0f} s"
    return f"{value:.3g} s" if abs(value) >= 1 else f"{value:.2f} s"


def percent(share: float | None) -> str:
    return UNDEFINED if share is None else f"{share:.1%}"


def interval(low: float | None, high: float | None, show: Format) -> str:
    return UNDEFINED if low is None or high is None else f"{show(low)} to {show(high)}"


def duration(value: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if value >= 2 * size:
            return (
                f"{value / size:,.0f} {unit}"
                if value >= 10 * size
                else f"{value / size:.1f} {unit}"
            )
    return f"{value:.0f} s"
