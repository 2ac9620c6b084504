"""Opens a run that an earlier release stored. No other code of a run knows of those releases.

The reader is the code that turns a user's files into documents and batches. A run's `run.json` records the version of
the reader that the run began with:

- Reader 4 is today's.
- Reader 3 (commit c2a046e) never validated on a validation split, kept padding that no mask marked, and gave each row
  of a batch its own stream of documents. `DataRules` asks the tasks for that. It also guessed the encoding of each
  file, which `recipe_for_reading` asks for. So these runs resume to the bit, unless it misread their documents: it
  changed JSON's numbers and booleans, misread some forms of conversation, and read no tables from Excel.
- Reader 2 (53f0200) also packed conversations end to end. It passed over the columns `system`, `attention_mask` and
  `instruction`, and took `null` for a label.
- Reader 1 (69702db) also dropped blank lines, took every split of a folder, and did not cut long rows.

The earlier readers no longer exist. If today's reader gives a run of theirs the same documents, it resumes exactly.
Otherwise the run keeps its weights, optimizer, tokenizer and step, and adopts today's documents. Its stream of text
then starts again, because its place in the old documents means nothing in the new ones. Either way, `run.json` gains
a `migration` field, and from then on the data is checked as strictly as that of any run.

A task is the model together with its data, and its corpus holds the documents. An *example* is a document that is
trained on in a row of its own, such as a conversation. The identity of the data is a fingerprint and a digest, which
`run.json` stores so that a change of the data is noticed.
"""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from attractor_data.files.encodings import AS_FIRST_GUESSED
from attractor_data.files.formats import EXCEL_TEXT_SUFFIX, TABLE_SUFFIXES, WORKBOOK_SUFFIXES, format_suffix
from attractor_data.sequences.reading import read_sequences
from attractor_data.text.column_detection import ColumnOptions
from attractor_data.text.documents import is_table
from attractor_data.text.random_access import Corpus
from modeling_attractor.saving import TRAINED_RECORD, TRAINED_WEIGHTS

from ..loop.checkpoints import load_state
from ..loop.run_folder import DataIdentity, RunFolder
from ..loop.saved_files import SavedFiles
from ..loop.state import ResumePoint
from ..loop.task import Task
from ..recipes.schema import Recipe, SequenceRecipe, WorkedRecipe
from ..recipes.sources import BUILT_IN_SOURCES
from ..tasks.data_sources import DEFAULT_RULES, DataRules
from ..tasks.sequences import SequenceTask
from ..tasks.text import TextTask
from .liars import VerdictTask, recipe_for_liars
from .recipes import with_defaults_of

logger = logging.getLogger(__name__)

# Raise this when a run would get other documents, or get them in another order, and migrate the earlier runs here.
READER_VERSION = 4

# A lane is one stream of documents, and those readers gave each row of a batch its own. They kept only exact copies of
# validation rows out of training. They also left out, without an error, a part of an example that had no place in it,
# and took a chat template's text and answers as they were. `refuses_lost_parts` stands for both.
_RULES_BEFORE_READER_4 = DataRules(
    uses_validation_split=False,
    keeps_padding=True,
    may_use_one_lane=False,
    holds_out_near_copies=False,
    refuses_lost_parts=False,
)
# The names under which reader 2 looked for the prompts of labelled sequences.
_INPUT_COLUMNS_OF_READER_2 = ("prompt", "tokens", "question", "input", "text")
# Readers 2 and 3 made about one document of each row of conversations or token ids, as today's does. Today's leaves
# out rows without a label, and cuts a padded row into fewer parts, so the counts may differ by this share.
_MOST_COUNT_DIFFERENCE = 0.1


class StreamRestart(NamedTuple):
    """Says which checkpoints cannot resume their stream of text, because an earlier reader made its documents.

    Attributes:
        step: The step at which the run's stream of text starts again. The place in the data that the checkpoints up to
            that step hold is discarded. It is None if the place in every checkpoint is still valid.
    """

    step: int | None = None


class RunMigration:
    """Puts what a run's folder holds into today's form. For a new run, or one of today's, it changes nothing.

    Args:
        folder: The run's output folder, which need not exist.

    Raises:
        ValueError: A newer release began the run.
    """

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        record = folder.run_record()
        # The first release recorded no version.
        self._reader_version: int = record.get("reader_version", 1) if record else READER_VERSION
        self._earlier_migration: dict[str, Any] | None = record.get("migration")
        if self._reader_version > READER_VERSION:
            raise ValueError(
                f"The run in {folder.path} reads its data by version {self._reader_version}, and this code knows only "
                f"{READER_VERSION}. Upgrade modeling-attractor."
            )

    @property
    def data_rules(self) -> DataRules:
        """The rules by which the run's task must read its data."""
        return _RULES_BEFORE_READER_4 if self._reader_version < 4 else DEFAULT_RULES

    @property
    def may_read_other_documents(self) -> bool:
        """Whether the run's records describe the documents of a reader that no longer exists."""
        return self._reader_version < READER_VERSION and self._earlier_migration is None

    def recipe_as_begun(self, recipe: Recipe) -> Recipe:
        """Returns `recipe` with the defaults that the run began with, so that the same command still resumes it."""
        if isinstance(recipe, WorkedRecipe):
            stored = self._folder.stored_recipe() if self._folder.run_record() else None
            recipe = recipe_for_liars(stored, recipe)
        if self._reader_version < 4:
            return with_defaults_of(self._folder.stored_recipe(), recipe)
        return recipe

    def recipe_for_reading(self, recipe: Recipe) -> Recipe:
        """Returns the recipe from which to build the run's task. It is not the one to store.

        A run from before reader 4 that names no encoding goes on with those that were guessed for its files.

        Today's reader puts an `instruction` column before each labelled sequence, unless the input column is named.
        The tokenizer of a run from before reader 3 has no tokens for those words, so this names the column it read.
        """
        reads_files = recipe.data not in BUILT_IN_SOURCES or recipe.eval_data
        if self._reader_version < 4 and reads_files and not recipe.encoding:
            recipe = replace(recipe, encoding=AS_FIRST_GUESSED)

        if self._reader_version >= 3 or not isinstance(recipe, SequenceRecipe):
            return recipe
        if recipe.input_column or recipe.data in BUILT_IN_SOURCES:
            return recipe
        for column in _INPUT_COLUMNS_OF_READER_2:
            try:
                read_sequences(
                    str(recipe.data),
                    column,
                    recipe.label_column,
                    recipe.data_config,
                    recipe.data_split,
                    recipe.encoding,
                    ignore_columns="*",
                )
            except ValueError:
                continue
            return replace(recipe, input_column=column)
        return recipe  # Opening the task will say what is wrong with the data.

    def model_files(self) -> SavedFiles:
        """Returns the files that a finished run saved. The first releases listed none, so theirs need only open."""
        listed_files = self._folder.results().get("files")
        if listed_files is not None:
            return listed_files
        path = self._folder.path
        weight_files = [file.name for file in path.glob("model-*.safetensors")]
        if not weight_files:
            weight_files = [TRAINED_WEIGHTS if (path / TRAINED_RECORD).exists() else "model.safetensors"]
        return dict.fromkeys(["config.json", *weight_files])

    def check_data(self, recipe: Recipe, task: Task, identity: DataIdentity) -> None:
        """Refuses data that is not the run's own, but allows for what a change of reader explains.

        Args:
            recipe: The recipe of this start.
            task: The task, which has opened the data with today's reader.
            identity: What identifies that data.

        Raises:
            ValueError: The data is not that with which the run began.
        """
        if not self._reader_may_explain_difference(recipe, task, identity):
            self._folder.check_data(recipe, identity)

    def accept_data(self, recipe: Recipe, task: Task, identity: DataIdentity, step: int) -> StreamRestart:
        """Checks the data of a run that is about to train, and warns if the run goes on with other documents.

        Args:
            recipe: The recipe of this start.
            task: The task, which has opened the data with today's reader.
            identity: What identifies that data.
            step: The step of the checkpoint that the run resumes from, or 0.

        Returns:
            What to pass to `open_checkpoint` and `run_fields`.

        Raises:
            ValueError: The data is not that with which the run began.
        """
        self.check_data(recipe, task, identity)
        if self._earlier_migration is not None:
            restart = StreamRestart(self._earlier_migration["stream_restart_step"])
            if restart.step is None or step > restart.step:
                return restart
            # The run has no intact checkpoint from after its migration, so it is migrated again.
        elif not self.may_read_other_documents or self._has_same_documents(task, identity):
            return StreamRestart()

        is_text = isinstance(task, TextTask)
        if step > 0:
            _warn_of_other_documents(recipe, step, is_text)
        # The state of a sequence task is a step and a curriculum, which hold for any documents.
        return StreamRestart(step if is_text else None)

    def run_fields(self, restart: StreamRestart) -> dict[str, Any]:
        """Returns the fields of `run.json` by which the next start migrates the run as this one did."""
        fields: dict[str, Any] = {"reader_version": self._reader_version}
        if self._reader_version < READER_VERSION:
            fields["migration"] = {"stream_restart_step": restart.step}
        return fields

    def open_checkpoint(self, checkpoint: Path, restart: StreamRestart) -> ResumePoint:
        """Loads a checkpoint's state in today's form. Every process calls this.

        Args:
            checkpoint: The checkpoint's folder.
            restart: What `accept_data` returned.

        Returns:
            The checkpoint, as the loop takes it.
        """
        state = load_state(checkpoint)
        state.setdefault("best", {})  # Earlier releases always ended with their last weights.
        for stream in state["streams"]:
            if isinstance(stream, dict) and "curriculum" in stream:
                stream["curriculum"].pop("easy_levels", None)  # Only the stories of liars in release 0.1 had those.
        if restart.step is not None and state["progress"]["step"] <= restart.step:
            state["streams"] = None
        return ResumePoint(checkpoint, state)

    def _has_same_documents(self, task: Task, identity: DataIdentity) -> bool:
        """Tells whether today's reader gives the batches that a deleted reader gave.

        Equal documents are not enough for readers 1 and 2, which packed examples end to end and so made other batches.
        """
        stored = self._folder.stored_data_identity()
        had_packed_examples = self._reader_version < 3 and isinstance(task, TextTask) and task.corpus.examples > 0
        return stored is not None and stored.matches(identity) and not had_packed_examples

    def _reader_may_explain_difference(self, recipe: Recipe, task: Task, identity: DataIdentity) -> bool:
        """Tells whether the run's own files could have another identity today than the one that is stored.

        Only hashes of the old documents were stored. So this rules out what it can, and gives the rest the benefit of
        the doubt. Data under another name gets none.
        """
        stored = self._folder.stored_data_identity()
        if stored is None or not self.may_read_other_documents:
            return False
        if isinstance(task, VerdictTask):
            return True  # Its stories are generated, and its questions for validation were hashed in another form.
        if recipe.data in BUILT_IN_SOURCES or self._folder.has_data_moved(recipe):
            return False
        is_digest_of_files = not str(stored.digest).startswith("documents:")
        if is_digest_of_files and stored.contradicts_digest(identity):
            return False

        if isinstance(task, TextTask):
            # The fingerprint of text is "<number of documents>-<digest of the validation documents>".
            stored_count = int(stored.fingerprint.partition("-")[0])
            return _could_be_same_text(self._reader_version, recipe, task.corpus, stored_count)
        if isinstance(task, SequenceTask) and self._reader_version < 3:
            # With the input column named, the one difference is `null`: it was a label, and today it means "no label".
            # Every label is in the run's vocabulary, so the data can differ only if `null` is there.
            return any(token.lower() == "null" for token in task.tokenizer.get_vocab())
        return False  # Puzzles are read as they always were.


def _could_be_same_text(reader_version: int, recipe: Recipe, corpus: Corpus, stored_count: int) -> bool:
    """Tells whether the change of reader alone can explain that the documents differ from those of the run.

    `corpus` holds what today's reader made of the files, and `stored_count` is the number of documents that the reader
    `reader_version` made. If the answer is no, the files themselves have changed.
    """
    is_plain_text = not corpus.examples and corpus.largest_token is None
    has_similar_count = abs(len(corpus) - stored_count) <= _MOST_COUNT_DIFFERENCE * stored_count
    if any(_is_table_from_excel(Path(file), recipe) for file in corpus.files):
        return True
    if reader_version == 3:
        return corpus.examples > 0 and has_similar_count  # Reader 3 read all but examples as today's does.
    if reader_version == 2:
        return not is_plain_text and has_similar_count  # Reader 2 read plain text as today's does.

    source = Path(str(recipe.data))
    if is_plain_text and source.is_file() and format_suffix(source) in TABLE_SUFFIXES:
        # Reader 1 made one document of each row. Today's differs only where it cuts a long row into several.
        return len(corpus) > stored_count
    return True


def _is_table_from_excel(file: Path, recipe: Recipe) -> bool:
    """Tells whether a file is a workbook, which earlier readers skipped, or a table that they took for plain text."""
    if format_suffix(file) == EXCEL_TEXT_SUFFIX and file.is_file():
        return is_table(file, ColumnOptions(), recipe.encoding or AS_FIRST_GUESSED)
    return format_suffix(file) in WORKBOOK_SUFFIXES


def _warn_of_other_documents(recipe: Recipe, step: int, is_text: bool) -> None:
    """Tells the user what the migration keeps and what it changes."""
    stream = ", and reads the data again from its beginning" if is_text else ""
    logger.warning(
        "An earlier release began this run, and it read %s differently. The run keeps its weights, optimizer and "
        "tokenizer. It goes on from step %d with the documents as they are read today%s. Some of the held-out "
        "documents may already have been trained on, so the validation scores may be too good.",
        recipe.data,
        step,
        stream,
    )
