"""Looks at the data of a run on text, so that the plan that `--dry_run` prints can describe its real steps.

Plain text is packed into rows of one length. An example, such as a conversation, has a row to itself, so only the data
can tell how many rows a step has and how long they are. Nothing here downloads data or trains a tokenizer.

A recipe holds the settings of a run. A row is one sequence of a batch, a feed turns documents into batches, and a token
is scored if the loss is computed on it.
"""

from dataclasses import replace
from typing import NamedTuple

from transformers import PreTrainedTokenizerFast

from attractor_data.text.document_types import readable_text, truncate_document
from attractor_data.text.split import Split
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from attractor_hub.sources import load_tokenizer, without_closing_token
from attractor_hub.trained_weights import backbone_source
from modeling_attractor.configuration_common import DecoderConfig

from ..tasks.data_sources import DEFAULT_RULES
from ..tasks.examples import ExampleFeed, ExampleSizes
from ..tasks.feeds import batch_shape
from ..tasks.text import model_config
from ..tasks.text_data import open_feed, open_split
from .schema import PretrainedRecipe, TextRecipe
from .sources import hub_datasets

# This is a rough figure, which only estimates the tokens of the validation data.
_CHARACTERS_PER_TOKEN = 4


class DataSummary(NamedTuple):
    """Holds what a plan learns from reading the data.

    Attributes:
        steps: The optimizer steps of the whole run.
        epoch_steps: The steps in one epoch, if the run needs to count them.
        examples: The sizes of the examples, or None if the data is plain text.
        validation_documents: The number of documents that a validation scores.
        validation_tokens: About how many tokens their text has, without what a chat template adds.
    """

    steps: int
    epoch_steps: int | None
    examples: ExampleSizes | None
    validation_documents: int
    validation_tokens: float


def summarize_data(recipe: TextRecipe, processes: int) -> DataSummary | None:
    """Reads a run's data as the run itself would, if the run is counted in epochs or is meant for conversations.

    Args:
        recipe: A recipe for text.
        processes: The number of processes that will train together.

    Returns:
        The summary. It is None for any other run, and if reading would take a download or training a tokenizer.

    Raises:
        ValueError: The data cannot be read, or does not suit the recipe.
    """
    depends_on_data = bool(recipe.num_train_epochs) or _is_meant_for_conversations(recipe)
    if not depends_on_data or not _has_local_data(recipe):
        return None
    config = model_config(recipe)
    tokenizer = _existing_tokenizer(recipe, config)
    if tokenizer is None:
        return None
    split = open_split(recipe, tokenizer)
    feed = open_feed(recipe, config, split, tokenizer, processes, DEFAULT_RULES, is_new=True)
    return DataSummary(
        steps=feed.steps or recipe.steps,
        epoch_steps=feed.epoch_steps,
        examples=feed.sizes if isinstance(feed, ExampleFeed) else None,
        validation_documents=len(split.validation),
        validation_tokens=_validation_characters(recipe, split) / _CHARACTERS_PER_TOKEN,
    )


def with_counted_steps(recipe: TextRecipe, data: DataSummary | None) -> TextRecipe:
    """Returns `recipe` with its length in steps, and not in epochs. Without a summary, it stays as it is."""
    if data is None:
        return recipe
    return replace(recipe, max_steps=data.steps, num_train_epochs=None, conversation_epochs=None)


def check_batch_suits_data(recipe: TextRecipe, config: DecoderConfig, processes: int) -> None:
    """Raises if a run would pack plain text, and its batch cannot be divided into rows. Examples take any batch.

    Local data is opened only if the answer depends on it. Data on the Hub is taken for what the recipe is meant for.

    Args:
        recipe: A recipe for text.
        config: The configuration of its model.
        processes: The number of processes that share each batch.

    Raises:
        ValueError: `batch_tokens` is no multiple of the row length, or leaves a process without a row.
    """
    try:
        batch_shape(recipe, config, processes)
    except ValueError:
        if _has_local_data(recipe):
            has_examples = open_split(recipe, tokenizer=None).corpus.examples
        else:
            has_examples = _is_meant_for_conversations(recipe)
        if not has_examples:
            raise


def _has_local_data(recipe: TextRecipe) -> bool:
    """Tells whether the recipe names data, all of which can be read without a download."""
    return recipe.data is not None and not hub_datasets(recipe)


def _is_meant_for_conversations(recipe: TextRecipe) -> bool:
    """Tells whether the recipe has a setting that matters only for conversations, as the fine-tuning recipes do."""
    return recipe.train_on == "answers" or bool(recipe.conversation_epochs or recipe.conversation_length)


def _existing_tokenizer(recipe: TextRecipe, config: DecoderConfig) -> PreTrainedTokenizerFast | None:
    """Loads the tokenizer that the run would load, or returns None if the run would train one."""
    source = recipe.tokenizer or recipe.init_from
    if source is None and isinstance(recipe, PretrainedRecipe):
        source = backbone_source(config)
    if source is None:
        return None
    tokenizer = without_closing_token(load_tokenizer(source, getattr(recipe, "trust_remote_code", False)))
    tokenizer.chat_template = tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
    return tokenizer


def _validation_characters(recipe: TextRecipe, split: Split) -> int:
    """Counts the characters that a validation reads. A run on a pretrained backbone truncates what it holds out."""
    documents = split.validation
    if isinstance(recipe, PretrainedRecipe) and split.validation_corpus is None:
        documents = [truncate_document(document, recipe.eval_characters) for document in documents]
    return sum(len(readable_text(document)) for document in documents)
