"""What one check found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

# A warning costs time or accuracy. After a failure, the run does not work or its numbers are wrong.
Status = Literal["ok", "warning", "failure", "skipped"]


@dataclass(frozen=True)
class Check:
    status: Status
    value: str
    advice: str = ""
    # For a bug report.
    details: Mapping[str, object] = field(default_factory=dict)


Named = tuple[str, Check]


def judged(passed: bool, value: str, advice: str, otherwise: Status = "failure") -> Check:
    return Check("ok", value) if passed else Check(otherwise, value, advice)
