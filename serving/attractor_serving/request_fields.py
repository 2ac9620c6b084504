"""The fields of a request: those that are implemented, those that cannot change the answer, and the others."""

from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from modeling_attractor.configuration_common import LANGUAGE_SOLVER_ARGUMENTS
from modeling_attractor.extensions import did_you_mean

from .refusals import Refusal
from .request_limits import check_nesting

_Penalty = Annotated[float, Field(ge=-2, le=2)]
_Alternatives = Annotated[int, Field(ge=0, le=20)]
_Stop = Annotated[str, Field(max_length=1024)]
_HARMLESS = {"user", "metadata", "store", "service_tier", "safety_identifier"}
_HARMLESS |= {"prompt_cache_key", "prompt_cache_options", "prompt_cache_retention"}

F = TypeVar("F", bound="Fields")


class Fields(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
    only_at: ClassVar[dict[str, list[Any]]] = {}  # fields that are not implemented, with the values that ask nothing

    model: str | None = None
    stream: bool = False
    stream_options: dict[Literal["include_usage", "include_obfuscation"], bool | None] = {}
    temperature: float | None = Field(None, ge=0)
    top_p: float | None = Field(None, ge=0, le=1)
    seed: int | None = None
    solver: str | None = None
    solver_tol: float | None = None
    solver_max_iter: int | None = None
    solver_min_iter: int | None = None
    solver_block_size: int | None = None

    @classmethod
    def of(cls: type[F], body: dict[str, Any]) -> F:
        for name, value in body.items():
            check_nesting(name, value)
        given = {name: value for name, value in body.items() if value is not None and name not in _HARMLESS}
        for name in given.keys() & cls.only_at.keys():
            if given.pop(name) not in cls.only_at[name]:
                raise Refusal(f"{name} is not implemented here. Leave it out.", name)
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            fault = max(error.errors(include_input=False), key=lambda each: len(each["loc"]))
            name = str(fault["loc"][0]) if fault["loc"] else "The request"
            if fault["type"] == "extra_forbidden":
                advice = did_you_mean(name[:100], cls.model_fields) or " Leave it out."
                raise Refusal(f"{name} is no field that this server takes.{advice}", name) from None
            raise Refusal(f"{name}: {fault['msg']}.", name) from None

    @property
    def solver_arguments(self) -> dict[str, Any]:
        return {name: value for name in LANGUAGE_SOLVER_ARGUMENTS if (value := getattr(self, name)) is not None}


class ChoiceFields(Fields):
    max_tokens: int | None = Field(None, ge=0)
    n: int = Field(1, ge=1, le=128)
    stop: _Stop | Annotated[list[_Stop], Field(max_length=64)] = []
    frequency_penalty: _Penalty = 0
    presence_penalty: _Penalty = 0
    logit_bias: dict[Annotated[str, Field(pattern=r"^[0-9]{1,9}$")], Annotated[float, Field(ge=-100, le=100)]] = {}

    @property
    def stops(self) -> list[str]:
        return list(filter(None, [self.stop] if isinstance(self.stop, str) else self.stop))


class TextFields(ChoiceFields):
    only_at = {"suffix": [""]}

    prompt: Any
    echo: bool = False
    logprobs: _Alternatives | None = None
    best_of: int | None = None


class ChatFields(ChoiceFields):
    only_at = {"response_format": [{"type": "text"}], "modalities": [["text"]], "parallel_tool_calls": [True]}
    only_at |= {"functions": [[]], "function_call": ["none"], "reasoning_effort": [], "verbosity": ["medium"]}
    only_at |= {name: [] for name in ("audio", "prediction", "web_search_options", "moderation")}

    messages: Annotated[list[dict[str, Any]], Field(min_length=1, fail_fast=True)]
    max_completion_tokens: int | None = Field(None, ge=1)
    logprobs: bool = False
    top_logprobs: _Alternatives = 0
    tools: Annotated[list[dict[str, Any]], Field(fail_fast=True)] = []
    tool_choice: Literal["auto", "none"] = "auto"
    chat_template_kwargs: dict[str, Any] = {}


class ResponseFields(Fields):
    only_at = {"background": [False], "include": [[]], "truncation": ["disabled"], "parallel_tool_calls": [True]}
    only_at |= {"text": [{}, {"format": {"type": "text"}}], "tool_choice": ["auto"], "top_logprobs": [0]}

    input: Any
    instructions: str | None = None
    max_output_tokens: int | None = Field(None, ge=1)
    tools: Annotated[list[dict[str, Any]], Field(fail_fast=True)] = []
    chat_template_kwargs: dict[str, Any] = {}
