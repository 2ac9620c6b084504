"""Opens the training and validation documents of a text run, and the feed that makes batches of them."""

import logging
from functools import partial

from transformers import PreTrainedTokenizerFast

from attractor_data.files.splits import open_eval_data, open_validation_split
from attractor_data.text.corpus import PYTHON_REFERENCE, open_corpus
from attractor_data.text.random_access import Corpus
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_eval.processes import on_main_process
from modeling_attractor.configuration_common import DecoderConfig

from ..recipes.schema import TextRecipe
from .data_sources import DEFAULT_RULES, DataRules, data_config_for
from .examples import ExampleFeed
from .feeds import Feed, PackedFeed

logger = logging.getLogger(__name__)


def open_split(
    recipe: TextRecipe, tokenizer: PreTrainedTokenizerFast | None, rules: DataRules = DEFAULT_RULES
) -> Split:
    """Opens a recipe's data and chooses the documents to validate on.

    They come from `eval_data`, or else from the validation split of `data`, or else they are held out from `data`.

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
    open_source = partial(_open_source, recipe, tokenizer, rules)
    corpus = open_source(recipe.data, recipe.data_split)

    validation = None
    if recipe.eval_data:
        validation = open_eval_data(partial(open_source, recipe.eval_data))
    elif rules.uses_validation_split and recipe.data != PYTHON_REFERENCE:
        validation = open_validation_split(partial(open_source, recipe.data))
        if validation is not None and validation.files == corpus.files:  # The run trains on that very split.
            validation = None
    if validation is None:
        split = Split.hold_out(corpus, recipe.eval_documents, on_main_process, rules.holds_out_near_copies)
        logger.info(
            "Holding out %s of %s document(s) for validation.", f"{len(split.validation):,}", f"{len(corpus):,}"
        )
        return split

    split = Split.with_validation(
        corpus, validation, recipe.eval_documents, on_main_process, rules.holds_out_near_copies
    )
    source = recipe.eval_data or f"the validation split of {recipe.data}"
    logger.info(
        "Validating on %s of %s document(s) in %s.", f"{len(split.validation):,}", f"{len(validation):,}", source
    )
    first_training_document = on_main_process(lambda: next(split.training_sample(), None))
    if first_training_document is None:
        raise ValueError(
            f"All of {recipe.data} is also in {source}, which leaves nothing to train on. Keep them apart."
        )
    return split


def _open_source(
    recipe: TextRecipe, tokenizer: PreTrainedTokenizerFast | None, rules: DataRules, source: str, split: str
) -> Corpus:
    """Opens one split of the training or the validation data, with the recipe's columns and encoding."""
    return open_corpus(
        source,
        config=data_config_for(recipe, source),
        split=split,
        column=recipe.text_column,
        encoding=recipe.encoding,
        once=on_main_process,
        input_column=recipe.input_column,
        label_column=recipe.label_column,
        end_token=None if tokenizer is None else tokenizer.eos_token_id,
        ignore_columns=recipe.ignore_columns if rules.refuses_lost_parts else "*",
    )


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
    if split.corpus.examples:
        return ExampleFeed(recipe, config, split, encoder)
    return PackedFeed(recipe, config, split, encoder, processes, is_new, rules.may_use_one_lane)
