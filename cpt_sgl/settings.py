"""Typed, validated settings. Defaults and the meaning of each key are in conf/.

A run folder's config.yaml is read with these, so a new key needs a default here too.
"""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, JsonValue, SecretStr, model_validator

Count = Annotated[int, Field(ge=1, strict=True)]
Index = Annotated[int, Field(ge=0, strict=True)]
NonNegative = Annotated[float, Field(ge=0, strict=True)]
Share = Annotated[float, Field(ge=0, le=1, strict=True)]
PositiveShare = Annotated[float, Field(gt=0, le=1, strict=True)]

LayoutName = Literal["per_branch", "prefix", "append", "hybrid", "splice"]
ExtractorName = Literal["transcript", "fork", "cue"]
Task = Literal["math", "choice"]
VoteName = Literal[
    "majority", "mean", "tail", "lowest", "bottom", "tail_filtered", "bottom_filtered"
]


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

    @model_validator(mode="after")
    def _top_k_keeps_a_token(self) -> Self:
        if self.top_k == 0:
            raise ValueError("top_k must be at least 1, or -1 for no limit")
        return self


class ScheduleSettings(Section):
    enabled: bool
    window: Count
    rolling: bool
    tau_start: NonNegative
    tau_stop: NonNegative
    start_step: Index | None
    stop_step: Index | None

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


class ExtractionSettings(Section):
    temperature: NonNegative
    max_tokens: Count
    constrained: bool


class PoolSettings(Section):
    embedder: str
    device: str
    tau_dup: PositiveShare
    keep_contradictions: bool


class CptSettings(Section):
    name: Literal["cpt"]
    layout: LayoutName
    extractor: ExtractorName
    step_tokens: Count
    board_size: Count
    overlap: bool
    schedule: ScheduleSettings
    extraction: ExtractionSettings
    pool: PoolSettings


class InjectSettings(Section):
    source: str | None
    share: Share


class ParallelSettings(Section):
    name: Literal["parallel"]
    inject: InjectSettings


class DeepConfSettings(Section):
    name: Literal["deepconf"]
    mode: Literal["offline", "online"]
    vote: VoteName
    window: Count
    top_logprobs: Count
    filter_percent: Annotated[float, Field(gt=0, le=100)]
    warmup: Count
    keep_percent: Annotated[float, Field(gt=0, le=100)]
    keep_all_warmups: bool
    consensus: PositiveShare | None
    check_tokens: Count


class LeapSettings(Section):
    name: Literal["leap"]
    step_tokens: Count
    router: Literal["dispersed", "clustered", "hybrid", "random"]
    peers: Count | None
    summary_tokens: Count
    answer_tokens: Count


MethodSettings = CptSettings | ParallelSettings | DeepConfSettings | LeapSettings


class ModelSettings(Section):
    name: str
    path: Annotated[str, Field(min_length=1)]
    context_length: Count | None
    trust_remote_code: bool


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


class ServerSettings(Section):
    url: str | None
    api_key: SecretStr | None
    host: str
    port: Annotated[int, Field(ge=1, le=65535)] | None
    device: Literal["auto", "cpu", "cuda"]
    attention_backend: str | None
    tp_size: Count
    dp_size: Count
    kv_tokens: Count | None
    splice: bool
    args: dict[str, JsonValue]
    start_timeout: NonNegative
    timeout: Annotated[float, Field(gt=0)]
    timeout_per_token: NonNegative
    retries: Index
    backoff: NonNegative

    @property
    def key(self) -> str | None:
        return self.api_key.get_secret_value() if self.api_key else None

    @model_validator(mode="after")
    def _is_usable_and_holds_no_secret(self) -> Self:
        if any(flag.replace("-", "_").endswith("api_key") for flag in self.args):
            raise ValueError("give the API key as server.api_key, which is never recorded")
        if self.key and not (self.key.isascii() and self.key.isprintable()):
            raise ValueError("api_key must be one line of ASCII")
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
    length_mu: Annotated[float, Field(ge=0, le=20)]
    length_sigma: Annotated[float, Field(ge=0, le=5)]
    first_notes: NonNegative
    note_decay: Share
    start_step: Index
    stop_step: Index


class Settings(Section):
    method: Annotated[MethodSettings, Field(discriminator="name")]
    model: ModelSettings
    dataset: DatasetSettings
    server: ServerSettings
    sampling: SamplingSettings
    workload: WorkloadSettings
    branches: Count
    max_tokens: Count
    ask_for_box: bool
    repeats: Count
    seed: Index
    concurrency: Count
    prompts_dir: str | None
    output_dir: Annotated[str, Field(min_length=1)]

    @property
    def grafts(self) -> bool:
        return isinstance(self.method, CptSettings) and self.method.layout == "splice"
