"""Continues a prompt with a causal language model, and counts the solver iterations of each new token.

`sample` takes and returns text. `continue_tokens` does the work on token ids, and `attractor chat` uses it too.

An Attractor model computes each token with a *solver*, which repeats a small network until its output stops changing.
Each repetition is an iteration. A *model of labelled sequences* was trained on a task such as parity, where the whole
answer is one token, the label. `answers_with_one_token` recognizes such a model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_hub.loading import answers_with_one_token

from .model_properties import context_length, has_solver
from .prompts import encode_prompt
from .streaming import Piece, PieceStreamer

_DEFAULT_NEW_TOKENS = 100
_DEFAULT_TEMPERATURE = 0.7
_TOP_K = 40


class Sample(NamedTuple):
    """Holds the result of `sample`.

    Args:
        text: The prompt and its continuation.
        iterations: The solver iterations of each new token. The list is empty if the model has no solver.
    """

    text: str
    iterations: list[int]


class Continuation(NamedTuple):
    """Holds the result of `continue_tokens`.

    Args:
        ids: The prompt's tokens and the new ones, of shape (length,).
        iterations: The solver iterations of each new token. The list is empty if the model has no solver.
    """

    ids: Tensor
    iterations: list[int]


def sample(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    prompt: str,
    max_new_tokens: int | None = None,
    temperature: float | None = None,
    seed: int = 0,
    show: Callable[[Piece], None] | None = None,
    **solver: Any,
) -> Sample:
    """Continues a prompt, drawing each token from the 40 likeliest.

    By default, a model of labelled sequences gives just one token, which is its likeliest label.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        prompt: The text to continue.
        max_new_tokens: The most new tokens. By default it is 100, or as many as the context has room for.
        temperature: The temperature, where 0 is greedy decoding. By default it is 0.7, or 0 for a model that was saved
            with `do_sample=False`.
        seed: Seeds torch's global random generator.
        show: Is called as the text is written, with each `Piece`: some new text, and its solver iterations.
        **solver: Solver arguments of the model's `generate`, such as `solver_tol` and `solver_max_iter`.

    Returns:
        A `Sample`, with the text and the iterations of each new token.

    Raises:
        ValueError: If the prompt is empty, has a word that a model of labelled sequences does not know, or leaves no
            room in the context for the new tokens.
    """
    if getattr(model.config, "output_gate", False):
        prompt = prompt.rstrip(" ")  # The answer of such a model, such as `liars`, brings its own space.
    input_ids = encode_prompt(model, tokenizer, prompt)
    prompt_length = input_ids.shape[1]
    context = context_length(model)
    room = context - prompt_length
    if not max_new_tokens:
        max_new_tokens = 1 if answers_with_one_token(model) else max(1, min(room, _DEFAULT_NEW_TOKENS))
    if max_new_tokens > room:
        raise ValueError(
            f"A prompt of {prompt_length} tokens and {max_new_tokens} new ones go past the model's context "
            f"of {context}. Shorten the prompt or lower --max_new_tokens."
        )

    torch.manual_seed(seed)
    streamer = None if show is None else PieceStreamer(tokenizer, show, continues_prompt=True)
    ids, iterations = continue_tokens(model, input_ids, max_new_tokens, temperature, streamer, **solver)
    if answers_with_one_token(model):
        label = tokenizer.decode(ids[prompt_length:]).strip()
        return Sample(f"{prompt.strip()} {label}", iterations)
    return Sample(tokenizer.decode(ids, skip_special_tokens=True), iterations)


def continue_tokens(
    model: PreTrainedModel,
    input_ids: Tensor,
    max_new_tokens: int,
    temperature: float | None,
    streamer: PieceStreamer | None = None,
    **options: Any,
) -> Continuation:
    """Calls `generate` on one prompt, and records the solver iterations of each new token.

    Args:
        model: Any causal language model.
        input_ids: The prompt, of shape (1, length).
        max_new_tokens: The most new tokens.
        temperature: The temperature, where 0 is greedy decoding. None picks the default that `sample` describes.
        streamer: Is given the new tokens and their iterations as they come.
        **options: Further arguments of `generate`.

    Returns:
        A `Continuation`, with all tokens and the iterations of the new ones.
    """
    if temperature is None:
        is_greedy = answers_with_one_token(model) or model.generation_config.do_sample is False
        temperature = 0 if is_greedy else _DEFAULT_TEMPERATURE
    if temperature:
        options.update(do_sample=True, temperature=temperature, top_k=_TOP_K)
    else:
        options.update(do_sample=False)

    iterations: list[int] = []

    def record_iterations(_model: PreTrainedModel, _arguments: Any, output: Any) -> None:
        """Notes the iterations of a forward pass at its last position, from which the next token is chosen."""
        if has_solver(model):
            iterations.append(int(output.solver_iterations[0, -1]))
            if streamer is not None:
                streamer.note_iterations(iterations[-1])

    attention_mask = torch.ones_like(input_ids)
    with model.register_forward_hook(record_iterations):
        sequences = model.generate(
            input_ids, attention_mask=attention_mask, max_new_tokens=max_new_tokens, streamer=streamer, **options
        )
    return Continuation(sequences[0], iterations)
