"""Scores a language model on the web of lies, a task of BIG-Bench Hard, and on generated stories of the same kind.

In a story, each person says that another one lies or tells the truth, and the question is whether the last one is
honest. A model that was trained on such stories writes its answer, which `question_accuracy` checks. Any other model is
shown solved examples and only has to prefer the right one of Yes and No, which `choice_accuracy` checks.

`load_benchmark` gives a local copy of the benchmark to the `lm_eval` command, through tasks/web_of_lies_local.yaml.

A generated `Story` has a `text`, which ends in the question, and an `answer`. A *question* here is a `Completion`, a
string whose `parts` are a prompt and its right answer.
"""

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
from attractor_data.text.document_types import Chat, Completion

from .answers import answers, has_question

# The most prompt tokens in a batch.
_BATCH_TOKENS_ON_CPU = 2**13
_BATCH_TOKENS_ON_ACCELERATOR = 2**17
# A plain answer is Yes or No, and the end token.
_PLAIN_ANSWER_TOKENS = 2
# An answer with reasoning repeats the story, and says in each line whether its two people are honest. So it may have
# this multiple of the prompt's tokens.
_REASONING_LENGTH_RATIO = 1.8
# Byte-level BPE spells a leading space as Ġ, and SentencePiece as ▁.
_CAPITALIZED_TOKEN = re.compile("[Ġ▁][A-Z][a-z]+")
# Marks padding in a batch of token ids, until the attention mask has been made from it.
_PADDING = -1


def capitalized_words(tokenizer: PreTrainedTokenizerFast) -> list[str]:
    """Lists the words from which generated stories make their people's names.

    They are drawn from the whole vocabulary, so that a model learns that any word may be a name.

    Args:
        tokenizer: The model's tokenizer.

    Returns:
        The capitalized words that are one token after a space, in alphabetical order.
    """
    return sorted(token[1:] for token in tokenizer.get_vocab() if _CAPITALIZED_TOKEN.fullmatch(token))


def as_questions(stories: Sequence[Story]) -> list[str]:
    """Writes stories in the benchmark's form.

    Args:
        stories: Generated stories.

    Returns:
        One prompt with its completion for each story, as `answers` takes them.
    """
    return [Completion.of(f"Question: {story.text}", f" {story.answer}") for story in stories]


def read_questions(source: str) -> list[Completion]:
    """Reads questions from a file. They are plain prompts, because the benchmark uses no chat template.

    Args:
        source: A file, such as the benchmark's, or any other source that `open_corpus` takes.

    Returns:
        One prompt with its completion for each question. Of a conversation, these are its last two messages.

    Raises:
        ValueError: If the source has no question with an answer.
    """
    documents: list[Any] = [document for document in open_corpus(source) if has_question(document)]
    if not documents:
        raise ValueError(f"{source} has no questions with answers. Give a file with the columns input and target.")
    questions = []
    for document in documents:
        if isinstance(document, Chat):
            prompt, answer = (message["content"] for message in document.messages[-2:])
        else:
            prompt, answer = document.parts
        questions.append(Completion.of(prompt, f" {answer.strip()}"))
    return questions


def load_benchmark(data_file: str | None = None, **_task_metadata: Any) -> DatasetDict:
    """Loads the data set of `web_of_lies_local`, a group of tasks for the `lm_eval` command.

    Args:
        data_file: The benchmark's file, as named in the command's `--metadata`.
        **_task_metadata: The rest of the task's metadata, which lm-eval passes too.

    Returns:
        A `test` split with the columns `input` and `target`.

    Raises:
        ValueError: If no file is named, or it has no question with an answer.
    """
    if data_file is None:
        raise ValueError("""web_of_lies_local needs its file: pass --metadata '{"data_file": "web_of_lies.json"}'.""")
    rows = []
    for question in read_questions(data_file):
        prompt, answer = question.parts
        rows.append({"input": prompt, "target": answer.strip()})
    return DatasetDict(test=Dataset.from_list(rows))


def room_to_answer(prompt_length: int, reasons: bool) -> int:
    """Decides how long an answer may be.

    Args:
        prompt_length: The number of tokens in the prompt.
        reasons: Whether the model writes out its reasoning before it answers.

    Returns:
        The most new tokens.
    """
    return int(_REASONING_LENGTH_RATIO * prompt_length) if reasons else _PLAIN_ANSWER_TOKENS


def few_shot_prompt(question: str, examples: Sequence[Story]) -> str:
    """Puts solved examples before a question.

    Args:
        question: The prompt in the benchmark's form, which starts with "Question:".
        examples: The stories to show with their answers.

    Returns:
        The examples, the question, and "Answer:".
    """
    solved_examples = "".join(f"Question: {story.text}\nAnswer: {story.answer}\n\n" for story in examples)
    return f"{solved_examples}{question}\nAnswer:"


@torch.no_grad()
def choice_accuracy(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, questions: Sequence[Any], examples: Sequence[Story]
) -> float:
    """Measures how often a model prefers the right one of Yes and No, after a few solved examples.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        questions: Prompts with their completions, from `as_questions` or `read_questions`.
        examples: The stories to show with their answers before each question.

    Returns:
        The share of the questions for which the right answer is the likelier one.
    """
    texts = [few_shot_prompt(question.parts[0], examples) for question in questions]
    prompts = [torch.tensor(tokenizer(text).input_ids) for text in texts]
    choice_ids = [tokenizer.encode(f" {answer}", add_special_tokens=False)[-1] for answer in ANSWERS]
    batch_size = _batch_size(model, max(map(len, prompts)))

    predictions: list[str] = []
    for first in range(0, len(prompts), batch_size):
        batch = prompts[first : first + batch_size]
        input_ids = pad_sequence(batch, batch_first=True, padding_value=_PADDING, padding_side="left").to(model.device)
        is_token = input_ids != _PADDING
        output = model(
            input_ids.clamp_min(0),
            attention_mask=is_token.long(),
            position_ids=(is_token.cumsum(1) - 1).clamp_min(0),
            logits_to_keep=1,
        )
        predictions += [ANSWERS[choice] for choice in output.logits[:, -1, choice_ids].argmax(-1).tolist()]
    references = [question.parts[1].strip() for question in questions]
    return fmean(prediction == reference for prediction, reference in zip(predictions, references, strict=True))


def question_accuracy(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, questions: Sequence[str], reasons: bool = False
) -> float:
    """Measures how often a model writes the right answer, decoding greedily over its whole vocabulary.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        questions: Prompts with their completions, from `as_questions` or `read_questions`.
        reasons: Whether the model writes out its reasoning first. Its text then only has to end in the answer.

    Returns:
        The share of right answers.
    """
    longest = max(map(len, tokenizer(list(questions), verbose=False).input_ids))
    batch_size = _batch_size(model, longest)
    results = answers(model, tokenizer, questions, batch_size, max_new_tokens=room_to_answer(longest, reasons))
    if not reasons:
        return results["exact_match"]
    return fmean(
        prediction["finished"] and prediction["prediction"].endswith(f" {prediction['reference']}")
        for prediction in results["predictions"]
    )


def story_accuracy(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, stories: Sequence[Story], reasons: bool = False
) -> float:
    """Measures `question_accuracy` on generated stories.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        stories: The stories.
        reasons: Whether the model writes out its reasoning first.

    Returns:
        The share of right answers.
    """
    return question_accuracy(model, tokenizer, as_questions(stories), reasons)


def _batch_size(model: PreTrainedModel, prompt_length: int) -> int:
    """Returns how many prompts of this length go into one batch on the model's device."""
    batch_tokens = _BATCH_TOKENS_ON_CPU if model.device.type == "cpu" else _BATCH_TOKENS_ON_ACCELERATOR
    return max(1, batch_tokens // prompt_length)
