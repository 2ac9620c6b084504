"""Continues a prompt, and counts what the solver spent on it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.tokenization.chat_templates import ChatTemplate
from attractor_hub.loading import gives_answers

from .perplexity import context_length, has_solver

_DEFAULT_NEW_TOKENS = 100
_TOP_K, _TEMPERATURE = 40, 0.7
_WORDS_SHOWN = 40


class Sample(NamedTuple):
    text: str  # the prompt and its continuation
    iterations: list[int]  # for each new token; empty if the model has no solver


class Piece(NamedTuple):
    text: str
    iterations: int  # the most that one of its tokens took


class Pieces:
    """A streamer for `generate`. It shows whole characters only, and no white space at either end of the text.

    With `continues`, the prompt is the start of that text, and is not shown.
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerFast,
        show: Callable[[Piece], None],
        ends: Sequence[int] = (),
        continues: bool = False,
    ) -> None:
        self._tokenizer, self._show, self._ends, self._continues = tokenizer, show, ends, continues
        self._ids: list[int] | None = None
        self.text, self.iterations = "", 0

    def put(self, tokens: torch.Tensor) -> None:
        if self._ids is None:  # the prompt
            self._ids = tokens.flatten().tolist() if self._continues else []
            self.text = self._decoded().strip()
        else:
            self._ids += [token for token in tokens.flatten().tolist() if token not in self._ends]
            self._flush("\ufffd")

    def _decoded(self) -> str:
        return self._tokenizer.decode(self._ids, skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def end(self) -> None:
        self._flush("")

    def _flush(self, unfinished: str) -> None:
        if len(text := self._decoded().rstrip(unfinished).strip()) > len(self.text):
            self._show(Piece(text[len(self.text) :], self.iterations))
            self.text, self.iterations = text, 0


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


def end_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast) -> list[int]:
    """The model's, the tokenizer's, and the one with which the chat template ends an answer."""
    saved, mark = model.generation_config.eos_token_id, ChatTemplate(tokenizer).end_of_turn
    ends = [*(saved if isinstance(saved, list) else [saved]), tokenizer.eos_token_id]
    ends.append(mark and tokenizer.convert_tokens_to_ids(mark))
    return [token for token in dict.fromkeys(ends) if token is not None]


def continued(
    model: PreTrainedModel,
    input_ids: torch.Tensor,
    new_tokens: int,
    temperature: float | None,
    pieces: Pieces | None = None,
    **options: Any,
) -> tuple[torch.Tensor, list[int]]:
    """One prompt's tokens with what follows them, and the iterations of each new one."""
    if temperature is None and not gives_answers(model) and model.generation_config.do_sample is not False:
        temperature = _TEMPERATURE
    iterations: list[int] = []

    def note_iterations(_module: Any, _arguments: Any, output: Any) -> None:
        if has_solver(model):
            iterations.append(int(output.solver_iterations[0, -1]))
            if pieces:
                pieces.iterations = max(pieces.iterations, iterations[-1])

    options |= {"do_sample": True, "temperature": temperature, "top_k": _TOP_K} if temperature else {"do_sample": False}
    with model.register_forward_hook(note_iterations):
        mask = torch.ones_like(input_ids)
        tokens = model.generate(input_ids, attention_mask=mask, max_new_tokens=new_tokens, streamer=pieces, **options)
    return tokens[0], iterations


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
    """Draws from the 40 likeliest tokens. Temperature 0 is greedy decoding. `show` gets the new text as it comes.

    By default a text model writes 100 tokens at 0.7, and a model of labelled sequences gives its likeliest answer.
    One that was saved with `do_sample=False` is greedy.
    """
    if gives_answers(model):
        max_new_tokens = max_new_tokens or 1
    input_ids = encode_prompt(model, tokenizer, prompt)
    context = context_length(model)
    room = context - input_ids.shape[1]
    if room < (max_new_tokens or 1):
        raise ValueError(
            f"A prompt of {input_ids.shape[1]} tokens and {max_new_tokens or 1} new ones go past the model's context "
            f"of {context}. Shorten the prompt or lower --max_new_tokens."
        )
    torch.manual_seed(seed)
    pieces, new_tokens = (
        show and Pieces(tokenizer, show, continues=True),
        max_new_tokens or min(room, _DEFAULT_NEW_TOKENS),
    )
    tokens, iterations = continued(model, input_ids, new_tokens, temperature, pieces, **solver)
    text = tokenizer.decode(tokens, skip_special_tokens=True)
    if gives_answers(model):
        text = f"{prompt.strip()} {tokenizer.decode(tokens[input_ids.shape[1] :]).strip()}"
    return Sample(text, iterations)
