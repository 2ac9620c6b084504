"""Holds what all training tasks share about where their training and validation data come from."""

from typing import NamedTuple

from attractor_data.files.hub_names import public_name, split_revision
from attractor_data.source_lists import parse_sources, public_names

from ..recipes.schema import LanguageRecipe, Recipe


class DataRules(NamedTuple):
    """These are the choices in reading data that a run must keep from its first step to its last.

    A new run has the defaults. A run that an earlier release began resumes with the rules of that release, so that it
    goes on with the same data.

    Attributes:
        uses_validation_split: Whether the data's own validation split is used if it has one. Otherwise a part of the
            training data is held out, unless the recipe has `eval_data`.
        keeps_padding: Whether rows of token ids keep padding that no attention mask marks.
        may_use_one_lane: Whether a run on plain text whose length is given in epochs fills all rows of a batch from
            one lane, or stream of documents, so that every token is read once in an epoch. Otherwise each row has a
            lane of its own.
        holds_out_near_copies: Whether rows that differ from a validation row only in spacing, letter case or
            punctuation stay out of training. Otherwise only exact copies do.
        refuses_lost_parts: Whether the run stops if a part of an example has no place, such as a column or a call of a
            tool. Otherwise that part is left out, and a conversation is taken just as its chat template writes it: it
            need not begin with the prompt that generation uses, and a tool's result inside an answer is scored.
    """

    uses_validation_split: bool = True
    keeps_padding: bool = False
    may_use_one_lane: bool = True
    holds_out_near_copies: bool = True
    refuses_lost_parts: bool = True


DEFAULT_RULES = DataRules()


def data_config_for(recipe: LanguageRecipe, source: str) -> str | None:
    """Returns the recipe's `data_config` if `source` is a data set that the recipe trains on, and else None.

    `data_config` names a subset of a Hub data set, so it must not be applied to validation data from another one. A
    revision after `@` in either name is ignored.
    """
    dataset, _ = split_revision(source)
    training_datasets = [split_revision(trained.name)[0] for trained in parse_sources(recipe.data or "")]
    return recipe.data_config if dataset in training_datasets else None


def given_validation_name(recipe: Recipe) -> str:
    """Names, for the model card, the validation data that was given to a run of `recipe`.

    Such data is `eval_data` or the data's own validation split, as opposed to a held-out part of the training data.
    """
    if recipe.eval_data:
        return public_name(recipe.eval_data)
    return f"the validation split of {public_names(recipe.data or '')}"
