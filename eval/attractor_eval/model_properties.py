"""Tells what an evaluation must know about a causal language model, whether or not it is an Attractor model.

An Attractor model computes each token with a *solver*, which repeats a small network until its output stops changing.
The *solver arguments*, such as `solver_tol`, say when it stops.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.tokenization.chat_templates import ChatTemplate

# lm-eval assumes this context for a model that states no limit.
_DEFAULT_CONTEXT_LENGTH = 2048


def has_solver(model: PreTrainedModel) -> bool:
    """Tells whether a model takes solver arguments, and reports the solver's diagnostics in its output.

    Args:
        model: Any causal language model.

    Returns:
        True for an Attractor language model, whether it was trained from scratch or on a pretrained backbone.
    """
    # The last two are the types of attractors on a pretrained backbone.
    return model.config.model_type in ("attractor", "attractor_graft", "attractor_steps")


def require_solver(model: PreTrainedModel) -> None:
    """Checks that a model really solves for a fixed point.

    This is stricter than `has_solver`, which is also true of an Attractor model whose attractor has no layers.

    Args:
        model: Any causal language model.

    Raises:
        ValueError: If the model has no solver, or no attractor layers for its solver to run.
    """
    if not has_solver(model) or not model.config.num_attractor_layers:
        raise ValueError("This needs an Attractor language model with a solver, and this model has none.")


def check_solver_arguments(model: PreTrainedModel, solver_arguments: dict[str, Any]) -> None:
    """Checks that solver arguments are not given to a model that would ignore them.

    Args:
        model: Any causal language model.
        solver_arguments: The arguments, such as `solver_tol`, by name.

    Raises:
        ValueError: If there is an argument, and the model has no solver.
    """
    if solver_arguments and not has_solver(model):
        raise ValueError(f"This model has no solver, so {', '.join(solver_arguments)} cannot apply to it.")


def context_length(model: PreTrainedModel) -> int:
    """Finds how many tokens a model can read at once.

    Args:
        model: Any causal language model.

    Returns:
        Its `max_position_embeddings`, or 2048 if it has none.
    """
    return getattr(model.config.get_text_config(), "max_position_embeddings", None) or _DEFAULT_CONTEXT_LENGTH


def end_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast) -> list[int]:
    """Collects the tokens that end a model's answer.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.

    Returns:
        The ids of the model's end tokens, of the tokenizer's, and of the token with which the chat template ends a
        turn, each once. The list may be empty.
    """
    model_ends = model.generation_config.eos_token_id
    candidates = list(model_ends) if isinstance(model_ends, list) else [model_ends]
    candidates.append(tokenizer.eos_token_id)
    end_of_turn = ChatTemplate(tokenizer).end_of_turn
    if end_of_turn:
        candidates.append(tokenizer.convert_tokens_to_ids(end_of_turn))
    return [token for token in dict.fromkeys(candidates) if token is not None]


@contextmanager
def evaluating(model: PreTrainedModel) -> Iterator[None]:
    """Puts a model in evaluation mode for the length of a `with` block.

    Args:
        model: Any model. It may be in the middle of training.

    Returns:
        A context manager that restores the model's mode at its end.
    """
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        model.train(was_training)
