"""Turns what an earlier release stored into today's settings and records.

No other code knows of earlier releases.
"""

from contextlib import suppress
from typing import Any, NamedTuple

from cpt_sgl.cost.formulas import as_served
from cpt_sgl.cost.usage import kv_read_bytes
from cpt_sgl.errors import CptError
from cpt_sgl.folder.keys import by_key
from cpt_sgl.methods.catalogue import parse_settings
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.records import Result, Summary, Trace, count_branches_with_notes, count_broadcasts
from cpt_sgl.server.served_model import origin_in
from cpt_sgl.settings import Settings

# What a release did before it had the key, where today's default does something else.
BEFORE_THE_KEY = {
    "model.date": None,
    "server.host_cache": 0,
    "method.extraction.mark_new_part": False,
    "method.pool.keep_new_facts": False,
}
# Keys that are gone: what a release did before it had the key, and what today's code does.
REMOVED = {
    "model.inspect_template": (False, True),
    "method.extraction.distinct_history": (False, True),
    "method.extraction.merge_history": (False, True),
    "method.extraction.after_thinking": (True, False),
    "method.pool.keep_contradictions": (False, False),
}
# A folder's prompts show its release: each of these came with the one after that named.
ARRIVAL, BEFORE_ARRIVAL = "arrival", "2127c83"
CHAT_REPLY, BEFORE_CHAT_REPLY = "chat_reply", "cca0574"
REWORDED = ("distiller", "fork", "new_part", "worker")
FIRST_WORKER_PROMPT = "f0827e8b4f3c09e0"


class Config(NamedTuple):
    settings: Settings
    # The run's keys whose values today's code cannot follow. `settings` has today's instead.
    retired: dict[str, Any]


def migrated_config(stored: Any) -> Config:
    """Raises CptError if it is no config."""
    if not isinstance(stored, dict) or "prompt_set" in stored:
        return Config(parse_settings(stored), {})
    retired = {}
    for key, value in BEFORE_THE_KEY.items():
        if (section := _section(stored, key)) is not None:
            section.setdefault(_name(key), value)
    for key, (before, today) in REMOVED.items():
        if (section := _section(stored, key)) is not None:
            value = section.pop(_name(key), before)
            if value != today:
                retired[key] = value
    if (extraction := _section(stored, "method.extraction.parser")) is not None:
        parser = extraction.get("parser", "legacy")
        if parser in ("legacy", "tolerant"):
            retired["method.extraction.parser"], extraction["parser"] = parser, "whole"
    edition = stored.pop("prompts_edition", 1)
    stored.pop("inherited", None)
    _drop_guessing_keys(stored.get("dataset"))
    settings = parse_settings(stored)
    if edition == 2 and extraction is not None:
        settings = settings.replace(prompt_set="authors")
    return Config(settings, retired)


def _section(config: dict[str, Any], key: str) -> dict[str, Any] | None:
    """Returns the mapping in which the dotted key belongs, if the config has it."""
    section: Any = config
    for name in key.split(".")[:-1]:
        section = section.get(name) if isinstance(section, dict) else None
    # A researcher's own method may have sections of the same names as CPT's.
    if not isinstance(section, dict) or ("method." in key and "extractor" not in config["method"]):
        return None
    return section


def _name(key: str) -> str:
    return key.rpartition(".")[2]


def _drop_guessing_keys(dataset: Any) -> None:
    """They chose how a file was read, and the folder holds the problems that came of it."""
    if isinstance(dataset, dict):
        dataset.pop("infer_columns", None)
        dataset.pop("infer_shapes", None)
        for part in dataset.get("parts") or ():
            _drop_guessing_keys(part)


def _has_no_board(settings: Settings) -> bool:
    has_injection = by_key(settings).get("method.inject.source") is not None
    return settings.method.name in ("parallel", "deepconf", "leap") and not has_injection


def replaced_rule(config: Config, summary: Summary) -> str | None:
    """Names a rule that the run has followed so far, and that today's code no longer has."""
    settings, keys = config.settings, by_key(config.settings)
    for key, value in config.retired.items():
        return f"{key}={value}"
    if summary.prompts.get("worker") == FIRST_WORKER_PROMPT and not _has_no_board(settings):
        return "the first wording of our prompts"
    if CHAT_REPLY in summary.prompts:
        return None
    if settings.model.path == "demo:smollm2":
        return "4-bit weights for the demo model"
    if settings.ask_for_box or settings.box_at_limit:
        return "a forced box of 8 tokens"
    if keys.get("method.extractor") == "cue":
        return "an earlier request for notes under `cue`"
    if ARRIVAL in summary.prompts or "method.extractor" not in keys:
        return None
    if keys.get("method.layout") not in ("prefix", "per_branch"):
        return "another place for notes in a branch's text"
    if keys.get("method.extraction.mark_new_part") and keys["method.extractor"] != "transcript":
        return "another mark of the latest chunk"
    if keys.get("method.extraction.parser") != "authors":
        return "an earlier parser of notes"
    return None


def release_that_finishes(summary: Summary) -> str:
    return BEFORE_CHAT_REPLY if ARRIVAL in summary.prompts else BEFORE_ARRIVAL


def is_outdated(prompt: str, config: Config, summary: Summary, *, finished: bool) -> bool:
    """Tells whether a release has reworded the prompt, and the run will not use it again."""
    if CHAT_REPLY in summary.prompts or prompt not in REWORDED:
        return False
    if finished or _has_no_board(config.settings):
        return True
    # A run that uses that one has a replaced rule.
    return prompt == "new_part" and ARRIVAL not in summary.prompts


def with_origin(summary: Summary, settings: Settings) -> Summary:
    """Gives a run from before `origin` what the flags of its first server show."""
    return summary.replace(origin=origin_in(summary.environments[0].server_flags, settings.model))


class ResultMigration:
    """Adds to a run's results what their release did not record, from their traces."""

    def __init__(self, settings: Settings, summary: Summary) -> None:
        self._settings, self._is_earlier = settings, CHAT_REPLY not in summary.prompts
        self._served = None
        if self._is_earlier:
            # Without the model's config on this machine, the bytes stay unknown.
            with suppress(CptError):
                model = architecture_of(settings.model, offline=True)
                flags = summary.environments[-1].server_flags if summary.environments else {}
                self._served = model, as_served(settings.server, model, flags)

    def needs_trace(self, result: Result) -> bool:
        lacks_bytes = result.kv_read_bytes is None and self._served is not None
        return lacks_bytes or self._lacks_note_counts(result)

    def completed(self, result: Result, trace: Trace) -> Result:
        if result.kv_read_bytes is None and self._served is not None:
            result = result.replace(kv_read_bytes=kv_read_bytes(trace.requests, *self._served))
        if self._lacks_note_counts(result):
            result = result.replace(
                broadcasts=count_broadcasts(trace.steps),
                branches_with_notes=count_branches_with_notes(trace.steps),
            )
        return result

    def _lacks_note_counts(self, result: Result) -> bool:
        shares_notes = result.broadcasts is not None or isinstance(self._settings.method, Cpt)
        return self._is_earlier and shares_notes and result.branches_with_notes is None
