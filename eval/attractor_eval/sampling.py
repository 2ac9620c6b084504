"""Continues a prompt, and counts what the solver spent on it."""

from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from .perplexity import context_length, has_solver

_DEFAULT_NEW_TOKENS = 100
_TOP_K = 40


class Sample(NamedTuple):
    text: str  # the prompt and its continuation
    iterations: list[int]  # for each new token; empty if the model has no solver


def encode_prompt(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, prompt: str) -> torch.Tensor:
    if not prompt:
        raise ValueError("The prompt is empty. Give at least one character.")
    return tokenizer(prompt, return_tensors="pt", verbose=False).input_ids.to(model.device)


def sample(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    prompt: str,
    max_new_tokens: int | None = None,
    temperature: float = 0.7,
    seed: int = 0,
    **solver: Any,
) -> Sample:
    """Draws from the 40 likeliest tokens. Temperature 0 is greedy decoding."""
    input_ids = encode_prompt(model, tokenizer, prompt)
    context = context_length(model)
    room = context - input_ids.shape[1]
    if room < (max_new_tokens or 1):
        raise ValueError(
            f"A prompt of {input_ids.shape[1]} tokens and {max_new_tokens or 1} new ones go past the model's context "
            f"of {context}. Shorten the prompt or lower --max_new_tokens."
        )
    iterations: list[torch.Tensor] = []

    def note_iterations(_module: Any, _arguments: Any, output: Any) -> None:
        if has_solver(model):
            iterations.append(output.solver_iterations[0, -1])

    sampling = {"do_sample": True, "temperature": temperature, "top_k": _TOP_K} if temperature else {"do_sample": False}
    torch.manual_seed(seed)
    with model.register_forward_hook(note_iterations):
        tokens = model.generate(
            input_ids,
            attention_mask=torch.ones_like(input_ids),
            max_new_tokens=max_new_tokens or min(room, _DEFAULT_NEW_TOKENS),
            **sampling,
            **solver,
        )
    return Sample(tokenizer.decode(tokens[0], skip_special_tokens=True), [int(count) for count in iterations])
