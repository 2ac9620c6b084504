"""How much one request may ask for."""

import json
from typing import Any

from modeling_attractor.configuration_common import SOLVER_ARGUMENTS
from modeling_attractor.runtime.batching import check_solver_arguments

from .refusals import Refusal

MAX_REQUESTED_PASSES = 1024  # or the server's own cap, if that is higher
MAX_CHOICES, CHOICES_AT_ONCE = 256, 8
_MAX_EXTRA_WORK, _TOKENS_A_UNIT = 2**14, 64
_LIGHT_PASSES = 16
_MAX_NESTING = 100
_CHARACTERS_A_TOKEN, _PIECE = 64, 2**14


def work_of_a_pass(tokens: int) -> int:
    return 1 + tokens // _TOKENS_A_UNIT


class Work:
    """What is left to a request that asks more of the solver than the server's own settings do."""

    def __init__(self) -> None:
        self.left: float = _MAX_EXTRA_WORK

    @staticmethod
    def refusal() -> Refusal:
        return Refusal(
            f"That is over this server's limit of {_MAX_EXTRA_WORK:,} solver passes for a request. Lower "
            "solver_max_iter, raise solver_tol or solver_block_size, or send less.",
            "solver_max_iter",
        )


def extra_work(config: Any, solver: dict[str, Any], prompt_lengths: list[int]) -> Work | None:
    """None if it asks for no more than the server's own settings may take."""
    check_solver_arguments(config, solver)
    if not solver:
        return None
    settings, block = (
        config.solver_settings(*map(solver.get, SOLVER_ARGUMENTS)),
        config.block_size(solver.get("solver_block_size")),
    )
    if settings.max_iter > (most := max(MAX_REQUESTED_PASSES, config.solver_max_iter)):
        raise Refusal(f"solver_max_iter is over this server's limit of {most}.", "solver_max_iter")
    if settings.max_iter <= max(config.solver_max_iter, _LIGHT_PASSES) and block in (0, config.block_size()):
        return None
    passes = min(settings.max_iter, max(1, settings.min_iter)) if settings.tol else settings.max_iter
    certain = sum(
        passes * -(-length // (block or length)) * work_of_a_pass(min(length, block or length))
        for length in prompt_lengths
    )
    if certain > _MAX_EXTRA_WORK:
        raise Work.refusal()
    return Work()


def too_deep(name: str) -> Refusal:
    """Returns the refusal of a field whose lists and objects are nested too deeply."""
    return Refusal(f"{name} nests lists and objects over {_MAX_NESTING} deep. Flatten it.", name)


def check_nesting(name: str, value: Any) -> None:
    """Raises a `Refusal` for a field that is nested so deeply that copying or printing it could overflow the stack."""
    level = [value]
    for _ in range(_MAX_NESTING + 1):
        containers = [each for each in level if isinstance(each, dict | list)]
        if not containers:
            return
        level = [item for each in containers for item in (each.values() if isinstance(each, dict) else each)]
    raise too_deep(name)


def too_long(size: str, context: int) -> Refusal:
    message = f"The prompt has {size}, and the model's context is {context:,} tokens. Shorten it."
    return Refusal(message, code="context_length_exceeded")


def check_size(tokenizer: Any, prompt: Any, context: int) -> None:
    """Before a text or a conversation is tokenized whole, which takes hundreds of bytes for each character."""
    text = prompt if isinstance(prompt, str) else json.dumps(prompt, ensure_ascii=False)
    if len(text) > _CHARACTERS_A_TOKEN * context + _PIECE:
        raise too_long(f"{len(text):,} characters", context)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise Refusal("The prompt holds half of a surrogate pair, which is no character.") from None
    tokens = 0
    for first in range(0, len(text), _PIECE) if len(text) > _PIECE else ():
        tokens += len(tokenizer(text[first : first + _PIECE], verbose=False).input_ids)
        if tokens > 4 * context + _PIECE:  # with room for JSON's marks
            raise too_long(f"over {context:,} tokens", context)
