"""When to broadcast: probe, then broadcast, then run free, as the gain in new notes falls."""

import math
from statistics import fmean
from typing import Self

from pydantic import model_validator

from cpt_sgl.records import Phase
from cpt_sgl.settings import Count, Index, NonNegative, Section

EPSILON = 1e-8


class ScheduleSettings(Section):
    enabled: bool
    window: Count
    rolling: bool
    tau_start: NonNegative
    tau_stop: NonNegative
    start_step: Index | None
    stop_step: Index | None
    plain_ratio: bool = False
    last_board: bool = False

    @model_validator(mode="after")
    def _starts_before_it_stops(self) -> Self:
        if self.tau_stop >= self.tau_start:
            raise ValueError(
                f"tau_stop ({self.tau_stop}) must be below tau_start ({self.tau_start})"
            )
        if self.stop_step is not None and self.stop_step <= (self.start_step or 0):
            raise ValueError(
                f"stop_step ({self.stop_step}) must be above start_step ({self.start_step or 0})"
            )
        return self


class Schedule:
    def __init__(self, settings: ScheduleSettings, step_tokens: int = 1) -> None:
        self._settings, self._step_tokens = settings, step_tokens
        self._gains: list[int] = []
        self.phase: Phase = "probe"
        self._follow_fixed_steps()

    def observe(self, admitted: int) -> float | None:
        """Takes a step's count of new notes. Returns the gain ratio, if this step has one."""
        settings, gains = self._settings, self._gains
        gains.append(admitted)
        ratio = self._ratio() if self._compares_after(len(gains)) else None
        if self.phase == "probe":
            if settings.enabled and settings.start_step is None and self._should_start(ratio):
                self.phase = "broadcast"
        elif settings.stop_step is None and ratio is not None and ratio < settings.tau_stop:
            self.phase = "free_run"
        self._follow_fixed_steps()
        return ratio

    def quiet_steps(self) -> float:
        """Returns how many steps may run from here before a branch can need any notes."""
        settings, done = self._settings, len(self._gains)
        if not settings.enabled:
            return math.inf
        if self.phase != "probe":
            return 1
        if settings.start_step is not None:
            return settings.start_step - done
        if self._starts_at_once:
            return 1
        steps = 1
        while not self._compares_after(done + steps) and done + steps != settings.stop_step:
            steps += 1
        return steps

    @property
    def has_last_board(self) -> bool:
        """Tells whether the free run begins with a broadcast, if the step before it had one."""
        return self._settings.last_board

    @property
    def _starts_at_once(self) -> bool:
        return self._settings.tau_start >= 1 and not self._settings.plain_ratio

    def _ratio(self) -> float:
        window = self._settings.window
        latest, first = self._gains[-window:], self._gains[:window]
        if not self._settings.plain_ratio:
            return fmean(latest) / (fmean(first) + EPSILON)

        # In notes per token, as the authors reckon: rounding decides a tie with a threshold.
        def rate(gains: list[int]) -> float:
            return sum(gain / self._step_tokens for gain in gains) / window

        return rate(latest) / max(rate(first), EPSILON)

    def _compares_after(self, steps: int) -> bool:
        window = self._settings.window
        return steps > window and (self._settings.rolling or steps % window == 0)

    def _should_start(self, ratio: float | None) -> bool:
        if self._starts_at_once:
            return any(self._gains)
        return ratio is not None and ratio < self._settings.tau_start

    def _follow_fixed_steps(self) -> None:
        if self._settings.enabled:
            if len(self._gains) == self._settings.start_step:
                self.phase = "broadcast"
            if len(self._gains) == self._settings.stop_step:
                self.phase = "free_run"
