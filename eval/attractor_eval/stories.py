"""Asks a language model about generated stories of liars."""

import re
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import torch
from datasets import Dataset, DatasetDict
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.sequences.liars import ANSWERS, Story
from attractor_data.text.corpus import open_corpus
from attractor_data.text.document_types import Completion

from .answers import answers, has_question

_BATCH_TOKENS = {True: 2**13, False: 2**17}  # by whether it is a CPU


def capitalized_words(tokenizer: PreTrainedTokenizerFast) -> list[str]:
    """Those that are one token after a space. Names are made of them, so that any word may be someone's."""
    return sorted(word[1:] for word in tokenizer.get_vocab() if re.fullmatch("[Ġ▁][A-Z][a-z]+", word))


def as_questions(stories: Sequence[Story]) -> list[str]:
    """Documents for `answers`, in the benchmark's form."""
    return [Completion.of(f"Question: {story.text}", f" {story.answer}") for story in stories]


def read_questions(source: str) -> list[Completion]:
    """Without a chat template, which the benchmark has not."""
    found: list[Any] = [each for each in open_corpus(source) if has_question(each)]
    if not found:
        raise ValueError(f"{source} has no questions with answers. Give a file with the columns input and target.")
    turns = (each.parts if isinstance(each, Completion) else [t["content"] for t in each.messages] for each in found)
    return [Completion.of(asked, f" {answer.strip()}") for *_, asked, answer in turns]


def load_benchmark(data_file: str | None = None, **_task_metadata: Any) -> DatasetDict:
    """The data set of `web_of_lies_local`, the tasks for the `lm_eval` command."""
    if data_file is None:
        raise ValueError("""web_of_lies_local needs its file: pass --metadata '{"data_file": "web_of_lies.json"}'.""")
    rows = [{"input": each.parts[0], "target": each.parts[1].strip()} for each in read_questions(data_file)]
    return DatasetDict(test=Dataset.from_list(rows))


def room_to_answer(prompt_length: int, reasons: bool) -> int:
    """In tokens. Reasoning repeats the story, with two verdicts in each line."""
    return int(1.8 * prompt_length) if reasons else 2


def _batch_size(model: PreTrainedModel, longest: int) -> int:
    return max(1, _BATCH_TOKENS[model.device.type == "cpu"] // longest)


def after_examples(question: str, examples: Sequence[Story]) -> str:
    shown = "".join(f"Question: {story.text}\nAnswer: {story.answer}\n\n" for story in examples)
    return f"{shown}{question}\nAnswer:"


@torch.no_grad()
def choice_accuracy(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, questions: Sequence[Any], examples: Sequence[Story]
) -> float:
    """How often, after these solved `examples` and "Answer:", the right one of Yes and No is the likelier."""
    prompts = [torch.tensor(tokenizer(after_examples(each.parts[0], examples)).input_ids) for each in questions]
    choices = [tokenizer.encode(f" {answer}", add_special_tokens=False)[-1] for answer in ANSWERS]
    size, said = _batch_size(model, max(map(len, prompts))), list[int]()
    for first in range(0, len(prompts), size):
        ids = pad_sequence(prompts[first : first + size], True, -1, "left").to(model.device)
        output = model(
            ids.clamp_min(0),
            attention_mask=(ids >= 0).long(),
            position_ids=((ids >= 0).cumsum(1) - 1).clamp_min(0),
            logits_to_keep=1,
        )
        said += output.logits[:, -1, choices].argmax(-1).tolist()
    return fmean(ANSWERS[index] == each.parts[1].strip() for index, each in zip(said, questions, strict=True))


def question_accuracy(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, questions: Sequence[str], reasons: bool = False
) -> float:
    """Greedy, over the whole vocabulary. The text must be the answer, or if the model `reasons` end in it."""
    longest = max(map(len, tokenizer(list(questions), verbose=False).input_ids))
    size, room = _batch_size(model, longest), room_to_answer(longest, reasons)
    said = answers(model, tokenizer, questions, size, max_new_tokens=room)["predictions"]
    if reasons:
        return fmean(one["finished"] and one["prediction"].endswith(f" {one['reference']}") for one in said)
    return fmean(one["correct"] for one in said)


def story_accuracy(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, stories: Sequence[Story], reasons: bool = False
) -> float:
    return question_accuracy(model, tokenizer, as_questions(stories), reasons)
