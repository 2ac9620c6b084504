"""Opens again the documents on which a finished run was validated. A run stores its recipe, and none of its text."""

from pathlib import Path
from typing import Any, NamedTuple

from transformers import PreTrainedTokenizerFast

from attractor_eval.answers import has_question

from .loop.run_folder import DataIdentity, RunFolder
from .migration.runs import RunMigration
from .recipes.schema import TextRecipe
from .tasks.opening import with_pinned_data
from .tasks.text_data import open_split, validation_documents

_ADVICE = "Give some text to measure on with --data."


class HeldOutText(NamedTuple):
    """Holds a run's validation documents.

    Attributes:
        documents: The documents.
        name: What the model's card calls them.
        options: The arguments with which `perplexity` scores them as the run did.
    """

    documents: list[str]
    name: str
    options: dict[str, Any]


def held_out_text(path: Path, tokenizer: PreTrainedTokenizerFast) -> HeldOutText:
    """Reads a run's data again, and chooses the same documents as the run did.

    Args:
        path: The folder of a finished run on text or on conversations.
        tokenizer: The run's tokenizer.

    Returns:
        The documents, and how to score them.

    Raises:
        ValueError: If the folder holds no such run, or its data is gone or has changed.
    """
    folder = RunFolder(path)
    record = folder.run_record()
    recipe = folder.stored_recipe() if record and folder.has_results else None
    if not isinstance(recipe, TextRecipe):
        raise ValueError(f"{path} is not the folder of a finished run on text, so it has no held-out text. {_ADVICE}")

    migration = RunMigration(folder)
    reading_recipe = migration.recipe_for_reading(recipe)
    if record.get("dataset_revision"):
        reading_recipe = with_pinned_data(reading_recipe, record["dataset_revision"])
    assert isinstance(reading_recipe, TextRecipe)
    try:
        split = open_split(reading_recipe, tokenizer, migration.data_rules)
    except (OSError, ValueError) as error:
        raise ValueError(f"The text that the run held out cannot be read again. {error} {_ADVICE}") from error
    stored_identity = folder.stored_data_identity()
    if stored_identity and not stored_identity.matches(DataIdentity(split.fingerprint, digest=None)):
        raise ValueError(f"{recipe.data} no longer gives the documents that it gave to the run. {_ADVICE}")

    documents = validation_documents(recipe, split)
    scores_answers = recipe.train_on == "answers" and any(map(has_question, documents))
    options = {
        "train_on": "answers" if scores_answers else "all",
        "special_tokens": "parse" if recipe.special_tokens == "parse" else None,
        "refuses_lost_parts": migration.data_rules.refuses_lost_parts,
    }
    return HeldOutText(documents, folder.results()["validation"]["name"], options)
