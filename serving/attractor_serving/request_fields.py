"""Validates the body of a request in the OpenAI protocol, with one pydantic model for each endpoint.

No field that could change the answer is ignored in silence. Every field is of one of four kinds:

- It is implemented, and is an attribute of the endpoint's class.
- It cannot change the answer, such as `user`, and is ignored.
- It is not implemented, and is accepted only with a value that asks for nothing, such as an empty `suffix`.
- It is unknown, and is refused by name.

A `Refusal` is an error that goes back to the client, with the name of the field at fault.
"""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from modeling_attractor.configuration_common import LANGUAGE_SOLVER_ARGUMENTS
from modeling_attractor.extensions import did_you_mean

from .refusals import MAX_FIELD_NAME_CHARACTERS, Refusal
from .request_limits import check_nesting

_IGNORED_FIELDS = {
    "user",
    "metadata",
    "store",
    "service_tier",
    "safety_identifier",
    "prompt_cache_key",
    "prompt_cache_options",
    "prompt_cache_retention",
}

_Penalty = Annotated[float, Field(ge=-2, le=2)]
_NumAlternatives = Annotated[int, Field(ge=0, le=20)]
_StopString = Annotated[str, Field(max_length=1024)]
_TokenIdString = Annotated[str, Field(pattern=r"^[0-9]{1,9}$")]
_Bias = Annotated[float, Field(ge=-100, le=100)]
# With `fail_fast`, pydantic stops at the first bad item, and does not build an error for each item of a long list.
_Objects = Annotated[list[dict[str, Any]], Field(fail_fast=True)]


class RequestFields(BaseModel):
    """Holds the fields that every endpoint takes.

    Attributes:
        model: The name of the model, which must be the served one if it is given.
        stream: Whether the reply is a stream of server-sent events.
        stream_options: With `include_usage`, a stream ends with the counts of tokens.
        temperature: The sampling temperature. 0 is greedy decoding.
        top_p: The probability that the tokens to sample from must cover. With neither this nor `temperature`, the
            model's own sampling settings hold.
        seed: The seed of the request's own random numbers.
        solver: The name of the fixed-point solver. Each solver field that is None keeps the server's setting.
        solver_tol: A token stops iterating when its relative change in one iteration is below this.
        solver_max_iter: The cap on iterations.
        solver_min_iter: The number of iterations that a token takes even if it is within the tolerance.
        solver_block_size: The number of tokens that are solved at a time. With 0, the whole prompt is solved at once.
    """

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
    # The protocol's fields that are not implemented, each with the values that ask for nothing and so are accepted.
    unimplemented_fields: ClassVar[dict[str, list[Any]]] = {}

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
    def from_body(cls, body: dict[str, Any]) -> Self:
        """Validates the body of a request. A field that is null counts as absent.

        Args:
            body: The request's JSON object.

        Returns:
            The fields, with defaults for those that the body lacks.

        Raises:
            Refusal: If a field is unknown, is not implemented, or has a value that is not valid.
        """
        for name, value in body.items():
            check_nesting(name, value)

        fields = {}
        for name, value in body.items():
            if value is None or name in _IGNORED_FIELDS:
                continue
            if name not in cls.unimplemented_fields:
                fields[name] = value
            elif value not in cls.unimplemented_fields[name]:
                raise Refusal(f"{name} is not implemented here. Leave it out.", name)

        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise cls._refusal_for(error) from None

    @classmethod
    def _refusal_for(cls, error: ValidationError) -> Refusal:
        """Turns pydantic's list of faults into a refusal that names one field."""
        # A field that may have several types has a fault for each. The fault that lies deepest is the most specific.
        fault = max(error.errors(include_input=False), key=lambda candidate: len(candidate["loc"]))
        name = str(fault["loc"][0]) if fault["loc"] else "The request"
        if fault["type"] == "extra_forbidden":
            advice = did_you_mean(name[:MAX_FIELD_NAME_CHARACTERS], cls.model_fields) or " Leave it out."
            return Refusal(f"{name} is no field that this server takes.{advice}", name)
        return Refusal(f"{name}: {fault['msg']}.", name)

    @property
    def solver_arguments(self) -> dict[str, Any]:
        """Returns the solver fields that the request gives, as keyword arguments for the model."""
        values = {name: getattr(self, name) for name in LANGUAGE_SOLVER_ARGUMENTS}
        return {name: value for name, value in values.items() if value is not None}


class CompletionFields(RequestFields):
    """Holds the further fields that `/v1/completions` and `/v1/chat/completions` share.

    Attributes:
        max_tokens: The most tokens to generate for each choice, which is one of the request's answers.
        n: The number of choices to generate for each prompt.
        stop: One string or several. A choice ends before the first of them that it generates.
        frequency_penalty: What is subtracted from a token's logit for each time that the answer has the token.
        presence_penalty: What is subtracted from a token's logit once the answer has the token.
        logit_bias: What is added to the logits of certain tokens, by token id.
    """

    max_tokens: int | None = Field(None, ge=0)
    n: int = Field(1, ge=1, le=128)
    stop: _StopString | Annotated[list[_StopString], Field(max_length=64)] = []
    frequency_penalty: _Penalty = 0
    presence_penalty: _Penalty = 0
    logit_bias: dict[_TokenIdString, _Bias] = {}

    @property
    def stop_strings(self) -> list[str]:
        """Returns `stop` as a list, without empty strings."""
        strings = [self.stop] if isinstance(self.stop, str) else self.stop
        return [string for string in strings if string]


class TextFields(CompletionFields):
    """Holds the fields of `/v1/completions`.

    Attributes:
        prompt: A string, a list of token ids, or a list of several of either. The handler validates it.
        echo: Whether a choice begins with its prompt.
        logprobs: How many of the likeliest tokens to report at each position, or None for no log-probabilities at all.
        best_of: The number of candidates to choose from. That is not implemented, so it must be 1 or `n`.
    """

    unimplemented_fields = {"suffix": [""]}

    prompt: Any
    echo: bool = False
    logprobs: _NumAlternatives | None = None
    best_of: int | None = None


class ChatFields(CompletionFields):
    """Holds the fields of `/v1/chat/completions`.

    Attributes:
        messages: The conversation so far.
        max_completion_tokens: The protocol's newer name for `max_tokens`.
        logprobs: Whether to report each token's log-probability.
        top_logprobs: How many of the likeliest tokens to report beside each token.
        tools: The functions that the model may call.
        tool_choice: With "none", the model is not shown the tools.
        chat_template_kwargs: Further variables for the chat template.
    """

    unimplemented_fields = {
        "response_format": [{"type": "text"}],
        "modalities": [["text"]],
        "parallel_tool_calls": [True],
        "functions": [[]],
        "function_call": ["none"],
        "verbosity": ["medium"],
        "reasoning_effort": [],
        "audio": [],
        "prediction": [],
        "web_search_options": [],
        "moderation": [],
    }

    messages: Annotated[list[dict[str, Any]], Field(min_length=1, fail_fast=True)]
    max_completion_tokens: int | None = Field(None, ge=1)
    logprobs: bool = False
    top_logprobs: _NumAlternatives = 0
    tools: _Objects = []
    tool_choice: Literal["auto", "none"] = "auto"
    chat_template_kwargs: dict[str, Any] = {}


class ResponseFields(RequestFields):
    """Holds the fields of `/v1/responses`.

    Attributes:
        input: A string, or the items of a conversation. The handler validates it.
        instructions: A system message to put first.
        max_output_tokens: The most tokens to generate.
        tools: The functions that the model may call.
        chat_template_kwargs: Further variables for the chat template.
    """

    unimplemented_fields = {
        "background": [False],
        "include": [[]],
        "truncation": ["disabled"],
        "parallel_tool_calls": [True],
        "text": [{}, {"format": {"type": "text"}}],
        "tool_choice": ["auto"],
        "top_logprobs": [0],
    }

    input: Any
    instructions: str | None = None
    max_output_tokens: int | None = Field(None, ge=1)
    tools: _Objects = []
    chat_template_kwargs: dict[str, Any] = {}
