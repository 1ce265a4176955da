"""Typed, validated settings. conf/ gives each key's meaning and its default.

A default here repeats that of conf/, for a user's own YAML file that leaves the key out.
"""

import datetime
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    SecretStr,
    SerializeAsAny,
    StrictInt,
    ValidationError,
    field_serializer,
    model_validator,
)

from cpt_sgl.text.thinking import ThinkingFormat

RENDERING_ARGUMENTS = {
    *("add_generation_prompt", "chat_template", "continue_final_message", "conversation"),
    *("messages", "return_dict", "return_tensors", "tokenize"),
}
# SGLang's other names for the flags that we read.
FLAG_ALIASES = {
    "model": "model_path",
    "tp": "tp_size",
    "tensor_parallel_size": "tp_size",
    "dp": "dp_size",
    "data_parallel_size": "dp_size",
    "pipeline_parallel_size": "pp_size",
    "attention_data_parallel_size": "attn_dp_size",
    "attention_context_parallel_size": "attn_cp_size",
    "decode_context_parallel_size": "dcp_size",
}

# SGLang's flags that are secrets, or hold the credentials of a store. It takes them cut short too.
SECRET_FLAG = re.compile(
    r"passw|secret|credential|_key(_.)?$|admin_api|_extra_c|(auth|access|hf)_token"
)
HIDDEN = "***"
MOST_DRAFTS = 16
# A part of a joined dataset has one of these keys. A preset has a name.
PART_SOURCES = ("path", "hub_id", "name")

Count = Annotated[int, Field(ge=1, strict=True)]
Index = Annotated[int, Field(ge=0, strict=True)]
NonNegative = Annotated[float, Field(ge=0, strict=True)]
Positive = Annotated[float, Field(gt=0, strict=True)]
Share = Annotated[float, Field(ge=0, le=1, strict=True)]
Penalty = Annotated[float, Field(ge=-2, le=2, strict=True)]
PositiveShare = Annotated[float, Field(gt=0, le=1, strict=True)]


def _is_a_host_cache(value: object) -> object:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if value != "auto" and not (is_number and 0 <= value <= 1000):  # type: ignore[operator]
        raise ValueError(f"give auto, 0, or a multiple of the KV pool up to 1000, not {value!r}")
    return value


HostCache = Annotated[Literal["auto"] | float, BeforeValidator(_is_a_host_cache)]
CpuWeights = Literal["float32", "int8"]
Task = Literal["math", "choice", "code", "text"]
# In the other tasks, equal answers are spelt differently, so they cannot be counted.
TASKS_WITH_A_VOTE = ("math", "choice")
EarlyStop = Literal["never", "decided", "confident"]
VoteName = Literal[
    "majority", "mean", "tail", "lowest", "bottom", "tail_filtered", "bottom_filtered"
]


def is_secret(flag: str, value: object) -> bool:
    has_a_login = re.search(r"://[^/\s]*@", str(value))
    return value is not None and bool(SECRET_FLAG.search(flag.replace("-", "_")) or has_a_login)


def describe_errors(error: ValidationError, *section: str) -> str:
    """Names each fault with its dotted key, for settings that stand under `section`."""

    def describe(fault: Any) -> str:
        key = ".".join([*section, *map(str, fault["loc"])])
        if fault["type"] == "extra_forbidden":
            return f"unknown key {key}"
        if fault["type"] == "value_error":
            return f"{key}: {fault['ctx']['error']}"
        if (
            fault["type"] == "missing"
            or isinstance(fault["input"], dict)
            or key.endswith(("api_key", "api.key"))
        ):
            return f"{key}: {fault['msg']}"
        return f"{key}={fault['input']!r}: {fault['msg']}"

    return "; ".join(map(describe, error.errors()))


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    def replace(self, **changes: object) -> Self:
        return self.model_copy(update=changes)


class SamplingSettings(Section):
    temperature: NonNegative
    top_p: PositiveShare
    top_k: Annotated[int, Field(ge=-1, strict=True)]
    min_p: Share
    ignore_eos: bool
    presence_penalty: Penalty = 0
    frequency_penalty: Penalty = 0
    repetition_penalty: Annotated[float, Field(gt=0, le=2, strict=True)] = 1
    # Beside the model's own: each a token's text or its id.
    stop_tokens: tuple[StrictInt | str, ...] = ()

    @property
    def has_penalty(self) -> bool:
        return bool(self.presence_penalty or self.frequency_penalty or self.repetition_penalty != 1)

    @model_validator(mode="after")
    def _top_k_keeps_a_token(self) -> Self:
        if self.top_k == 0:
            raise ValueError("top_k must be at least 1, or -1 for no limit")
        return self


class MethodSettings(Section):
    """The keys under `method`.

    Our methods subclass it, and it holds an extension's keys as they are.
    """

    model_config = ConfigDict(extra="allow")

    name: Annotated[str, Field(min_length=1)]

    @property
    def label(self) -> str:
        """Returns the method's name in a report."""
        return self.name

    @property
    def free_keys(self) -> tuple[str, ...]:
        """Returns the keys that change no result, so that a resumed run may change them."""
        return ()


class ModelSettings(Section):
    name: str
    path: Annotated[str, Field(min_length=1)]
    context_length: Count | None
    trust_remote_code: bool
    revision: Annotated[str, Field(min_length=1)] | None = None
    template_args: dict[str, JsonValue] = {}
    chat_template: str | None = None
    thinking: ThinkingFormat | None = None
    date: datetime.date | None = datetime.date(2026, 1, 1)

    @model_validator(mode="after")
    def _leaves_the_chat_to_us(self) -> Self:
        if taken := sorted(self.template_args.keys() & RENDERING_ARGUMENTS):
            raise ValueError(f"template_args cannot set {taken[0]}, which rendering itself uses")
        return self

    @property
    def is_demo(self) -> bool:
        return self.path.startswith("demo:")

    @property
    def is_on_the_hub(self) -> bool:
        is_a_folder = self.path.startswith((".", "/", "~")) or Path(self.path).is_dir()
        return not (is_a_folder or self.is_demo)

    @property
    def label(self) -> str:
        return f"{self.path}@{self.revision}" if self.revision else self.path


class ChainSettings(Section):
    """The generated problems of `dataset=chains`."""

    seed: Index
    problems: Annotated[int, Field(ge=1, le=10_000, strict=True)]
    puzzles: Annotated[int, Field(ge=1, le=6, strict=True)]
    numbers: Annotated[int, Field(ge=4, le=12, strict=True)]
    terms: Annotated[int, Field(ge=2, le=4, strict=True)]

    @model_validator(mode="after")
    def _leaves_a_choice(self) -> Self:
        if self.terms >= self.numbers:
            raise ValueError("terms must be below numbers")
        return self


class DatasetSettings(Section):
    name: str
    task: Task
    path: str | None
    hub_id: str | None
    hub_config: str | None
    split: str
    limit: Count | None
    encoding: str | None
    question_column: str | None
    answer_column: str | None
    id_column: str | None
    shuffle_seed: Index
    options_column: str | None = None
    context_columns: tuple[str, ...] = ()
    ignore_columns: tuple[str, ...] = ()
    answer_base: Literal[0, 1, "text", "letter"] | None = None
    distractors: bool = False
    sheet: str | None = None
    answer_list: Literal["spellings", "parts"] | None = None
    skip_ungradable: bool = False
    scorer: Annotated[str, Field(min_length=1)] | None = None
    chains: ChainSettings | None = None
    # The sets that are joined into this one.
    parts: tuple["DatasetSettings", ...] = ()

    @property
    def is_joined(self) -> bool:
        return bool(self.parts) and self.path is None

    @property
    def label(self) -> str:
        if self.path is not None:
            return Path(self.path).name
        if self.parts and self.name == "samples":
            return " + ".join(part.name for part in self.parts)
        return self.name

    @model_validator(mode="before")
    @classmethod
    def _with_listed_parts(cls, keys: Any) -> Any:
        """Turns Hydra's mapping of parts into a list. A part inherits the keys that it lacks."""
        if not isinstance(keys, dict) or not isinstance(keys.get("parts"), dict):
            return keys
        if keys["parts"] and keys.get("hub_id"):
            raise ValueError("give parts or hub_id, not both: make the hub's set a part too")
        inherited, parts = keys | {"path": None, "limit": None, "parts": ()}, []
        for name, part in keys["parts"].items():
            if part is None:
                continue
            if "/" in str(name):
                raise ValueError(f"the name of the part {name!r} must have no slash")
            if not isinstance(part, dict) or not any(map(part.get, PART_SOURCES)):
                raise ValueError(f"the part {name} needs +dataset.parts.{name}.path=FILE")
            if part.get("scorer") not in (None, keys.get("scorer")):
                raise ValueError(f"all parts have one scorer: set dataset.scorer={part['scorer']}")
            given = {key: value for key, value in part.items() if value is not None}
            parts.append(inherited | given | {"name": name})
        if keys["parts"] and not parts:
            raise ValueError("every part is null, so there are no problems")
        return keys | {"parts": parts}


class ServerSettings(Section):
    url: str | None
    api_key: SecretStr | None
    confirm_model: str | None = None
    host: str
    port: Annotated[int, Field(ge=1, le=65535)] | None
    device: Literal["auto", "cpu", "cuda"]
    attention_backend: str | None
    tp_size: Count
    dp_size: Count
    kv_tokens: Count | None
    cpu_kv_tokens: Count = 60_000
    host_cache: HostCache = "auto"
    cpu_weights: CpuWeights = "float32"
    splice: bool
    drafts: Annotated[int, Field(ge=0, le=MOST_DRAFTS, strict=True)] = 0
    args: dict[str, JsonValue]
    start_timeout: NonNegative
    timeout: Annotated[float, Field(gt=0)]
    timeout_per_token: NonNegative
    retries: Index
    backoff: NonNegative

    @property
    def flags(self) -> dict[str, JsonValue]:
        """Returns `args` under the names that SGLang reports."""
        named = ((name.lstrip("-").replace("-", "_"), value) for name, value in self.args.items())
        return {FLAG_ALIASES.get(name, name): value for name, value in named}

    @property
    def key(self) -> str | None:
        return self.api_key.get_secret_value() if self.api_key else None

    @property
    def secret_flags(self) -> set[str]:
        """Returns the names of the flags that stay out of files and of a process's arguments."""
        return {name for name, value in self.flags.items() if is_secret(name, value)}

    @field_serializer("args", when_used="json")
    def _without_secrets(self, args: dict[str, JsonValue]) -> dict[str, JsonValue]:
        return {name: HIDDEN if is_secret(name, value) else value for name, value in args.items()}

    @model_validator(mode="after")
    def _is_usable_and_holds_no_secret(self) -> Self:
        if any(flag.replace("-", "_").endswith("api_key") for flag in self.args):
            raise ValueError("give the API key as server.api_key, which is never recorded")
        if self.key and not (self.key.isascii() and self.key.isprintable()):
            raise ValueError("api_key must be one line of ASCII")
        if self.drafts == 1:
            raise ValueError("drafts counts a request's own last token too: give 2 or more, or 0")
        if self.drafts and self.flags.keys() & {
            "speculative_algorithm",
            "speculative_num_draft_tokens",
        }:
            raise ValueError("give either drafts or SGLang's own flags for speculation, not both")
        if self.url is not None:
            parts = urlsplit(self.url)
            if parts.username or parts.password:
                raise ValueError("url must hold no credentials: use server.api_key")
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError(f"url must look like http://127.0.0.1:30000, not {self.url!r}")
        return self


class WorkloadSettings(Section):
    """What `cpt estimate` assumes about a problem."""

    prompt_tokens: Count
    instruction_tokens: Count
    cue_tokens: Count
    extraction_tokens: Count
    note_tokens: Count
    lead_in_tokens: Count
    unfinished_tokens: Index = 48
    length_mu: Annotated[float, Field(ge=0, le=20)]
    length_sigma: Annotated[float, Field(ge=0, le=5)]
    notes_per_branch: NonNegative = 3.125
    first_notes: NonNegative | None
    note_decay: Share
    changing_lists: Share = 1
    tokens_per_step: Annotated[float, Field(ge=1, strict=True)] | None = None
    start_step: Index | None
    stop_step: Index | None


class ApiSettings(Section):
    """The settings of `cpt api`."""

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    key: SecretStr | None = None
    max_running: Count = 8
    max_queued: Index = 64
    max_branches: Count = 256
    max_body_bytes: Count = 2**20


class HardwareSettings(Section):
    """One GPU's memory and rates, for `cpt estimate`. conf/hardware/base.yaml explains them."""

    name: str
    device: Literal["cpu", "cuda"] = "cuda"
    caveat: str | None = None
    memory_gb: Positive | None
    capability: Positive | None = None
    main_memory_gb: NonNegative = 256
    kv_read_tb_s: Positive
    kv_read_fp8_tb_s: Positive | None = None
    shared_read_share: Positive = 1
    weights_read_tb_s: Positive
    attention_tflop_s: Positive
    matmul_tflop_s: Positive
    host_load_gb_s: Positive = 25
    step_ms: NonNegative = 2.0
    request_ms: NonNegative = 0
    draft_step_ms: NonNegative = 2.4
    draft_request_ms: NonNegative = 0.122
    shared_pass_us: NonNegative = 10
    expert_layer_us: NonNegative = 30
    expert_token_us: NonNegative = 20
    has_nvlink: bool = True
    all_reduce_us: NonNegative = 7.9
    all_reduce_gb_s: Positive = 177
    sync_ms: NonNegative = 1.0


class Settings(Section):
    method: SerializeAsAny[MethodSettings]
    model: ModelSettings
    dataset: DatasetSettings
    server: ServerSettings
    sampling: SamplingSettings
    workload: WorkloadSettings
    branches: Count
    max_tokens: Count
    ask_for_box: bool
    box_at_limit: bool = False
    reply_at_limit: Index = 0
    repeats: Count
    seed: Index
    concurrency: Count
    prompts_dir: str | None
    prompt_set: Literal["default", "authors", "control"] = "default"
    output_dir: Annotated[str, Field(min_length=1)]
    early_stop: EarlyStop = "never"
    early_stop_confidence: Annotated[float, Field(gt=0.5, lt=1)] = 0.999
    share_probe: bool = False
    # No part of a run, and so never recorded.
    api: Annotated[ApiSettings, Field(exclude=True)] = ApiSettings()
    hardware: Annotated[HardwareSettings | None, Field(exclude=True)] = None
