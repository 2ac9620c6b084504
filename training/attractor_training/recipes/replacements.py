"""Says which field replaces which, when flags or a file's own fields are laid over a recipe.

A new value always replaces the old value of the same field. It may also make a related field wrong: `--max_steps 10`
contradicts a recipe's `num_train_epochs`, and another `--data` has no use for its `data_config`. The related field then
returns to its default, unless it is given anew as well. The two tables below hold all such cases.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from attractor_data.sequences.generators import GENERATORS

from ..tasks.language_models import SHAPE_FIELDS
from ..tasks.puzzles import GRID_SHAPE_FIELDS
from .validation import validate_value

# The weights of a saved model depend on these fields, so they cannot change when it is trained further.
FIXED_BY_SAVED_MODEL = (*SHAPE_FIELDS, *GRID_SHAPE_FIELDS, "rope_theta", "backbone")
# Each task has one of these fields, which limits the size of its validation data.
VALIDATION_SIZE_FIELDS = ("eval_documents", "eval_sequences", "eval_puzzles")


class Change(NamedTuple):
    """Holds a new value for one field. Neither value has been validated yet.

    Attributes:
        field: The field's name.
        old: The value that it had, or None.
        new: The value that it is given.
    """

    field: str
    old: Any
    new: Any


def _is_set(change: Change) -> bool:
    """Tells whether the new value is truthy, which None, 0 and empty text are not."""
    return bool(change.new)


def _always(_change: Change) -> bool:
    """Returns True, for a field whose every new value drops the others, 0 included."""
    return True


def _is_turned_on(change: Change) -> bool:
    """Tells whether a switch is set to true."""
    return validate_value(change.new, bool, change.field)


def _is_turned_off(change: Change) -> bool:
    """Tells whether a switch is set to false."""
    return not _is_turned_on(change)


def _is_different(change: Change) -> bool:
    """Tells whether the new value differs from the old one."""
    new = list(change.new) if isinstance(change.new, tuple) else change.new  # A file holds several values as a list.
    return new != change.old


def _leaves_generated_sequences(change: Change) -> bool:
    """Tells whether the data was generated (`cups` or `sums`), and is now something else."""
    return str(change.old) in GENERATORS and str(change.new) not in GENERATORS


class Replacement(NamedTuple):
    """Says that a new value for one field drops the old values of others.

    Attributes:
        field: The field that is given a new value.
        when: Tells whether this particular change drops the others.
        replaces: The fields that are dropped.
    """

    field: str
    when: Callable[[Change], bool]
    replaces: tuple[str, ...]


REPLACEMENTS = (
    # A run has one length.
    Replacement("max_steps", _is_set, ("train_flops", "num_train_epochs", "conversation_epochs")),
    Replacement("train_tokens", _is_set, ("max_steps", "num_train_epochs", "conversation_epochs")),
    Replacement("num_train_epochs", _is_set, ("max_steps", "conversation_epochs")),
    Replacement("train_flops", _is_set, ("max_steps",)),
    # These fields describe the old data.
    Replacement("data", _is_different, ("data_config", "data_split", "encoding")),
    Replacement("data", _leaves_generated_sequences, ("max_length", "eval_lengths")),
    # A tokenizer or a saved model brings its own vocabulary.
    Replacement("tokenizer", _is_set, ("vocab_size",)),
    Replacement("init_from", _is_set, ("vocab_size",)),
    # These fields would overrule the new value.
    Replacement("sequence_length", _is_set, ("conversation_length",)),
    Replacement("residual_penalty", _always, ("train_residual_penalty",)),
    Replacement("per_device_train_batch_size", _is_set, ("device_memory_gb",)),
    # These fields would have no effect, which is an error.
    Replacement("adam_atan2", _is_turned_on, ("adam_epsilon",)),
    Replacement("fsdp", _is_turned_off, ("fsdp_group_size",)),
)
# These drop only the values of a recipe that is shipped with the package, which assumes a new model and a held-out part
# of the training data. The same fields in a user's own file are the user's choice, and stay.
REPLACEMENTS_IN_SHIPPED_RECIPES = (
    Replacement("init_from", _is_set, (*FIXED_BY_SAVED_MODEL, "eval_steps")),
    Replacement("eval_data", _is_set, VALIDATION_SIZE_FIELDS),
)


def find_replaced(
    fields: dict[str, Any], changes: dict[str, Any], table: tuple[Replacement, ...] = REPLACEMENTS
) -> dict[str, str]:
    """Finds the fields that changes to related fields drop.

    Args:
        fields: The values of a recipe, by field.
        changes: The values that will be laid over them.
        table: The replacements that apply.

    Returns:
        For each dropped field, the name of the changed field that replaces it.

    Raises:
        ValueError: A switch in `changes` is neither true nor false.
    """
    replaced = {}
    for replacement in table:
        name = replacement.field
        if name in changes and replacement.when(Change(name, fields.get(name), changes[name])):
            replaced.update({dropped: name for dropped in replacement.replaces if dropped in fields})
    return replaced


def without_replaced(
    fields: dict[str, Any], changes: dict[str, Any], table: tuple[Replacement, ...] = REPLACEMENTS
) -> dict[str, Any]:
    """Returns a copy of `fields` without those that `find_replaced` finds for the same arguments."""
    replaced = find_replaced(fields, changes, table)
    return {name: value for name, value in fields.items() if name not in replaced}


def with_changes(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of `fields` with `changes` laid over it, and without the fields that those replace."""
    return without_replaced(fields, changes) | changes
