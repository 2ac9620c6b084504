"""Continues a prompt, and counts what the solver spent on it."""

from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from .perplexity import context_length, has_solver

_DEFAULT_NEW_TOKENS = 100
_TOP_K, _TEMPERATURE = 40, 0.7
_WORDS_SHOWN = 40


class Sample(NamedTuple):
    text: str  # the prompt and its continuation
    iterations: list[int]  # for each new token; empty if the model has no solver


def check_known(tokenizer: PreTrainedTokenizerFast, text: str, ids: list[int], subject: str) -> None:
    """A tokenizer of whole words turns any other into one token, and the model would answer all the same."""
    unknown = tokenizer.unk_token_id
    if unknown in ids and tokenizer.unk_token not in text and tokenizer.is_fast:
        first, end = tokenizer(text, return_offsets_mapping=True, verbose=False).offset_mapping[ids.index(unknown)]
        known = tokenizer.convert_ids_to_tokens(list(range(min(len(tokenizer), _WORDS_SHOWN))))
        words = " ".join(word for word in known if word not in tokenizer.all_special_tokens)
        words += " ..." * (len(tokenizer) > _WORDS_SHOWN)
        raise ValueError(f"{subject} has {text[first:end][:40]!r}, which the model never learned. Use: {words}")


def encode_prompt(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, prompt: str) -> torch.Tensor:
    if not prompt or not (ids := tokenizer(prompt, verbose=False).input_ids):
        raise ValueError("The prompt is empty. Give at least one character.")
    if gives_answers(model):
        check_known(tokenizer, prompt, ids, "The prompt")
    return torch.tensor([ids], device=model.device)


def gives_answers(model: PreTrainedModel) -> bool:
    """Whether it was trained on labels, and so has one token to say."""
    return model.generation_config.max_new_tokens == 1


def sample(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    prompt: str,
    max_new_tokens: int | None = None,
    temperature: float | None = None,
    seed: int = 0,
    **solver: Any,
) -> Sample:
    """Draws from the 40 likeliest tokens. Temperature 0 is greedy decoding.

    By default a text model writes 100 tokens at 0.7, and a model of labelled sequences gives its likeliest answer.
    """
    if gives_answers(model):
        max_new_tokens = max_new_tokens or 1
    elif temperature is None:
        temperature = _TEMPERATURE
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
    text = tokenizer.decode(tokens[0], skip_special_tokens=True)
    if gives_answers(model):
        text = f"{prompt.strip()} {tokenizer.decode(tokens[0, input_ids.shape[1] :]).strip()}"
    return Sample(text, [int(count) for count in iterations])
