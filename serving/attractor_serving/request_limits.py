"""Limits what one request may ask for, so that no client can exhaust the server's time or memory.

There are limits on the solver's work, on the nesting of a request's JSON, and on the length of a prompt. The solver is
the loop that iterates the model to a fixed point for each token. A `Refusal` is an error that goes back to the client.

A request may set its own solver arguments. It is *heavy* if its `solver_max_iter` is above both 16 and the server's
own, or if its `solver_block_size` is neither 0 nor the server's own. A *block* is a run of tokens that are solved
together, so a prompt takes one solve for each of its blocks. A heavy request gets a `WorkBudget`, and runs outside the
continuous batch, so that other requests do not wait for its iterations.
"""

import json
import math
from typing import Any

from modeling_attractor.configuration_common import SOLVER_ARGUMENTS
from modeling_attractor.runtime.batching import check_solver_arguments

from .refusals import Refusal

# A request's `solver_max_iter` may be this high, or as high as the server's own if that is more.
_MAX_SOLVER_MAX_ITER = 1024
# A `solver_max_iter` up to this does not make a request heavy, even if the server's own is lower.
_LIGHT_SOLVER_MAX_ITER = 16
# A heavy request may spend this many units of work. An iteration costs one, and one more for every 64 of its tokens.
_MAX_WORK = 2**14
_TOKENS_PER_UNIT_OF_WORK = 64

_MAX_NESTING = 100

# A prompt with more characters than this for each token of the context is refused without being tokenized.
_MAX_CHARACTERS_PER_TOKEN = 64
# A long prompt's tokens are counted this many characters at a time. Both rough limits also get this much slack.
_CHUNK_CHARACTERS = 2**14
# A conversation is counted as JSON, which has more tokens than the prompt that is made from it. So the rough count of
# tokens may reach this multiple of the context.
_JSON_ALLOWANCE = 4


class WorkBudget:
    """Counts the solver's work for one heavy request, over all its blocks, tokens and choices."""

    def __init__(self) -> None:
        self._remaining = _MAX_WORK

    def charge_iteration(self, num_tokens: int) -> None:
        """Deducts the cost of one iteration.

        Args:
            num_tokens: The number of tokens that the iteration runs on.
        """
        self._remaining -= _cost_of_iteration(num_tokens)

    @property
    def is_overdrawn(self) -> bool:
        """Returns whether the request has asked for more work than it may have."""
        return self._remaining < 0


def work_budget(config: Any, solver_arguments: dict[str, Any], prompt_lengths: list[int]) -> WorkBudget | None:
    """Checks a request's solver arguments, and decides whether the request is heavy.

    Args:
        config: The model's configuration, which holds the server's own settings.
        solver_arguments: The solver arguments that the request gives.
        prompt_lengths: The number of tokens in the prompt of each of its choices, which are the answers it asks for.

    Returns:
        A new budget for a heavy request, and None for any other.

    Raises:
        ValueError: If an argument is not valid, or the model has no solver.
        Refusal: If `solver_max_iter` is too high, or the prompts alone are certain to overdraw a budget.
    """
    check_solver_arguments(config, solver_arguments)
    if not solver_arguments:
        return None
    settings = config.solver_settings(*(solver_arguments.get(name) for name in SOLVER_ARGUMENTS))
    block_size = config.block_size(solver_arguments.get("solver_block_size"))

    highest_allowed = max(_MAX_SOLVER_MAX_ITER, config.solver_max_iter)
    if settings.max_iter > highest_allowed:
        raise Refusal(f"solver_max_iter is over this server's limit of {highest_allowed}.", "solver_max_iter")

    has_light_cap = settings.max_iter <= max(config.solver_max_iter, _LIGHT_SOLVER_MAX_ITER)
    has_light_blocks = block_size in (0, config.block_size())  # A size of 0 solves the whole prompt as one block.
    if has_light_cap and has_light_blocks:
        return None

    least_work = sum(_least_work_for_prompt(length, block_size, settings) for length in prompt_lengths)
    if least_work > _MAX_WORK:
        raise too_much_work()
    return WorkBudget()


def too_much_work() -> Refusal:
    """Returns the refusal of a request that overdraws its `WorkBudget`."""
    return Refusal(
        f"That is over this server's limit of {_MAX_WORK:,} solver iterations for a request, in which an "
        "iteration on a long prompt counts as several. Lower solver_max_iter, raise solver_tol or solver_block_size, "
        "or send less.",
        "solver_max_iter",
    )


def _cost_of_iteration(num_tokens: int) -> int:
    """Returns the units of work of one iteration on this many tokens."""
    return 1 + num_tokens // _TOKENS_PER_UNIT_OF_WORK


def _least_work_for_prompt(length: int, block_size: int, settings: Any) -> int:
    """Returns the work that a prompt takes even if each of its blocks converges as early as the settings allow."""
    fewest_iterations = settings.max_iter
    if settings.tol:
        fewest_iterations = min(settings.max_iter, max(1, settings.min_iter))
    tokens_per_block = min(length, block_size or length)
    num_blocks = math.ceil(length / tokens_per_block)
    return fewest_iterations * num_blocks * _cost_of_iteration(tokens_per_block)


def check_nesting(name: str, value: Any) -> None:
    """Checks that a field is not nested so deeply that copying or printing it could overflow the stack.

    Args:
        name: The field's name.
        value: The field's value, as it was parsed from JSON.

    Raises:
        Refusal: If lists and objects lie more than 100 deep within one another.
    """
    # This goes level by level, since a recursive check would overflow the stack itself.
    level = [value]
    for _ in range(_MAX_NESTING + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return
        level = []
        for container in containers:
            level.extend(container.values() if isinstance(container, dict) else container)
    raise too_deep(name)


def too_deep(name: str) -> Refusal:
    """Returns the refusal of a field whose lists and objects are nested too deeply.

    Args:
        name: The field's name.
    """
    return Refusal(f"{name} nests lists and objects over {_MAX_NESTING} deep. Flatten it.", name)


def check_prompt_size(tokenizer: Any, prompt: Any, context_length: int) -> None:
    """Refuses a prompt that is far too long, before it is tokenized whole.

    Tokenizing takes hundreds of bytes of memory for each character. This check is rough, so the caller must still
    compare the exact number of tokens with the context.

    Args:
        tokenizer: The model's tokenizer.
        prompt: A text, or anything that JSON can hold, such as a conversation.
        context_length: The model's context, in tokens.

    Raises:
        Refusal: If the prompt cannot fit the context, or is not valid Unicode.
    """
    text = prompt if isinstance(prompt, str) else json.dumps(prompt, ensure_ascii=False)
    if len(text) > _MAX_CHARACTERS_PER_TOKEN * context_length + _CHUNK_CHARACTERS:
        raise too_long(f"{len(text):,} characters", context_length)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise Refusal("The prompt holds half of a surrogate pair, which is no character.") from None
    if len(text) <= _CHUNK_CHARACTERS:
        return

    num_tokens = 0
    for start in range(0, len(text), _CHUNK_CHARACTERS):
        chunk = text[start : start + _CHUNK_CHARACTERS]
        num_tokens += len(tokenizer(chunk, verbose=False).input_ids)
        if num_tokens > _JSON_ALLOWANCE * context_length + _CHUNK_CHARACTERS:
            raise too_long(f"over {context_length:,} tokens", context_length)


def too_long(size: str, context_length: int) -> Refusal:
    """Returns the refusal of a prompt that does not fit the model's context.

    Args:
        size: The prompt's size with its unit, such as "5,000 tokens".
        context_length: The model's context, in tokens.
    """
    message = f"The prompt has {size}, and this server's context is {context_length:,} tokens. Shorten it."
    return Refusal(message, code="context_length_exceeded")
