"""Opens the training and validation documents of a text run, and the feed that makes batches of them.

A recipe holds the settings of a run. A corpus is a list of documents, and a mixture is a corpus that draws on several
sources by weight. A `Split` pairs the training corpus with the documents to validate on, whereas a split that is given
by name, such as "validation", is a part of a data set.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from transformers import PreTrainedTokenizerFast

from attractor_data.files.splits import open_eval_data, open_validation_split
from attractor_data.text.corpus import PYTHON_REFERENCE, open_corpus
from attractor_data.text.document_types import truncate_document
from attractor_data.text.mixture import Mixture
from attractor_data.text.random_access import Corpus
from attractor_data.text.sources import open_sources, open_where_options_apply
from attractor_data.text.split import Split
from attractor_data.text.summary import describe_shares
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_eval.processes import on_main_process
from modeling_attractor.configuration_common import DecoderConfig

from ..recipes.schema import PretrainedRecipe, TextRecipe
from .data_sources import DEFAULT_RULES, DataRules, data_config_for
from .examples import ExampleFeed
from .feeds import Feed, PackedFeed

logger = logging.getLogger(__name__)

# Such a function opens a corpus, given the name of a source and the name of one of its splits.
_OpenSplit = Callable[[str, str], Corpus]


def open_split(
    recipe: TextRecipe, tokenizer: PreTrainedTokenizerFast | None, rules: DataRules = DEFAULT_RULES
) -> Split:
    """Opens a recipe's data and chooses the documents to validate on.

    They come from `eval_data`, or else from the validation split of `data`, or else they are held out from `data`.
    Each source of a mixture supplies its own.

    Args:
        recipe: The run's recipe.
        tokenizer: The run's tokenizer, if it has one yet. Files of token ids are cut after its end token.
        rules: How the data is read.

    Returns:
        The training corpus with its validation documents.

    Raises:
        ValueError: The data cannot be read as the recipe says, or all of it is also validation data.
    """
    assert recipe.data is not None
    options = _reading_options(recipe, tokenizer, rules)
    corpus = open_sources(recipe.data, config=recipe.data_config, split=recipe.data_split, **options)
    if isinstance(corpus, Mixture):
        for sentence in on_main_process(partial(describe_shares, corpus)):
            logger.info("%s", sentence)

    # An option such as the encoding may be meant for only some sources of a mixture, and so may not fit this one.
    open_source = open_where_options_apply if isinstance(corpus, Mixture) else open_corpus

    def open_named_split(source: str, split: str) -> Corpus:
        """Opens a split of a source that may hold validation documents."""
        return open_source(source, config=data_config_for(recipe, source), split=split, **options)

    if recipe.eval_data:
        validation = open_eval_data(partial(open_named_split, recipe.eval_data))
        return _split_with_validation(corpus, validation, recipe.eval_data, recipe.eval_documents, rules)
    if isinstance(corpus, Mixture):
        return _split_mixture(corpus, recipe, open_named_split, rules)
    return _split_source(corpus, open_named_split, recipe.eval_documents, rules)


def _reading_options(recipe: TextRecipe, tokenizer: PreTrainedTokenizerFast | None, rules: DataRules) -> dict[str, Any]:
    """Returns the arguments of `open_corpus` that hold for the training data and the validation data alike."""
    return {
        "column": recipe.text_column,
        "encoding": recipe.encoding,
        # Work that is needed only once is done by the main process, which shares the result.
        "once": on_main_process,
        "input_column": recipe.input_column,
        "label_column": recipe.label_column,
        "end_token": None if tokenizer is None else tokenizer.eos_token_id,
        # A run that an earlier release began goes on ignoring any column that has no use, where a new run would stop.
        "ignore_columns": recipe.ignore_columns if rules.refuses_lost_parts else "*",
    }


def _split_mixture(mixture: Mixture, recipe: TextRecipe, open_named_split: _OpenSplit, rules: DataRules) -> Split:
    """Chooses validation documents from each source by itself, in proportion to the source's share of an epoch."""
    splits = []
    for source, count in zip(mixture.sources, mixture.counts, strict=True):
        if len(source) == 1:
            continue  # Holding out its only document would leave nothing of this source to train on.
        documents = max(1, recipe.eval_documents * count // len(mixture))
        splits.append(_split_source(source, open_named_split, documents, rules))
    if not splits:
        raise ValueError(f"Each of {recipe.data} is one document, so none can be held out. Give --eval_data.")
    return Split.of_mixture(mixture, splits)


def _split_source(corpus: Corpus, open_named_split: _OpenSplit, documents: int, rules: DataRules) -> Split:
    """Validates on up to `documents` of a source's validation split, or else holds that many out of `corpus`."""
    validation = None
    # The built-in text of Python's language reference has no splits.
    if rules.uses_validation_split and corpus.name != PYTHON_REFERENCE:
        validation = open_validation_split(partial(open_named_split, corpus.name))
    # The files are the same if the run trains on that very split.
    if validation is not None and validation.files != corpus.files:
        return _split_with_validation(corpus, validation, f"the validation split of {corpus.name}", documents, rules)

    split = Split.hold_out(corpus, documents, on_main_process, rules.holds_out_near_copies)
    logger.info("Holding out %s of %s document(s) for validation.", f"{len(split.validation):,}", f"{len(corpus):,}")
    return split


def _split_with_validation(
    corpus: Corpus, validation: Corpus, validation_name: str, documents: int, rules: DataRules
) -> Split:
    """Validates on up to `documents` of `validation`, and checks that this leaves something to train on."""
    split = Split.with_validation(corpus, validation, documents, on_main_process, rules.holds_out_near_copies)
    counts = f"{len(split.validation):,} of {len(validation):,}"
    logger.info("Validating on %s document(s) in %s.", counts, validation_name)
    first_training_document = on_main_process(lambda: next(split.training_sample(), None))
    if first_training_document is None:
        raise ValueError(
            f"All of {corpus.name} is also in {validation_name}, which leaves nothing to train on. Keep them apart."
        )
    return split


def validation_documents(recipe: TextRecipe, split: Split) -> list[str]:
    """Returns the documents that a run validates on.

    A run on a pretrained model cuts those that it held out to `eval_characters`, for speed. Validation data that the
    user gave stays whole.

    Args:
        recipe: The run's recipe.
        split: What `open_split` returned for it.
    """
    if not isinstance(recipe, PretrainedRecipe) or split.validation_corpus is not None:
        return split.validation
    return [truncate_document(document, recipe.eval_characters) for document in split.validation]


def open_feed(
    recipe: TextRecipe,
    config: DecoderConfig,
    split: Split,
    tokenizer: PreTrainedTokenizerFast,
    processes: int,
    rules: DataRules,
    is_new: bool,
) -> Feed:
    """Chooses how the documents become batches: conversations take a row each, and plain text is packed.

    Args:
        recipe: The run's recipe.
        config: The model's configuration, which limits the length of a row.
        split: The documents.
        tokenizer: The run's tokenizer, with its chat template.
        processes: The number of processes that share each batch.
        rules: How the data is read.
        is_new: Whether the run starts from its first step, and so has yet to check that its data fills a batch.

    Returns:
        A feed that has not been started.

    Raises:
        ValueError: The data has token ids that the tokenizer lacks, or is too small to train on.
    """
    encoder = DocumentEncoder(tokenizer, recipe.train_on, recipe.special_tokens)
    encoder.keeps_padding = rules.keeps_padding
    encoder.refuses_lost_parts = rules.refuses_lost_parts
    encoder.check_token(split.largest_token)
    # Examples are conversations, or rows of token ids with labels.
    if split.corpus.examples:
        return ExampleFeed(recipe, config, split, encoder)
    return PackedFeed(recipe, config, split, encoder, processes, is_new, rules.may_use_one_lane)
