"""Defines the fields of a recipe, the settings of a run, with one dataclass for each task, or kind of training.

    Recipe                  every run
    ├── LanguageRecipe      a causal model
    │   ├── TextRecipe          task: text
    │   ├── CurriculumRecipe    a run whose sequences grow (also a BudgetRecipe)
    │   │   └── SequenceRecipe      task: sequences
    │   └── BackboneRecipe      an attractor on a pretrained model
    │       ├── PretrainedRecipe    task: pretrained (also a TextRecipe)
    │       └── WorkedRecipe        task: worked_examples (also a CurriculumRecipe)
    └── BudgetRecipe        a run whose length may be given in FLOPs
        └── GridRecipe          task: puzzles

A field's annotation gives its type and range, which `load_recipe` has pydantic check. Constructing a recipe or calling
`dataclasses.replace` on one checks nothing. A field's description is also its text in `--help`, in `help()` and in the
reference. This module imports nothing heavy, so that `attractor --help` stays quick.

In the descriptions, a row is one sequence of tokens in a batch, and a micro-batch holds the rows that a process runs at
once. The attractor is the part of the model that the solver iterates, and the backbone is the part before it. Muon is
the optimizer that trains the backbone's matrices in a new model, and AdamW trains most other weights.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from annotated_types import Ge, Le, Lt

# The version of the format in which a run stores its recipe.
FORMAT_VERSION = 1
# The tokens in a row of plain text when a model is fine-tuned, unless the model's context is shorter.
FINE_TUNING_LENGTH = 256
# Stands in for the number of steps of a run that is counted in FLOPs, until the cost of a step is known.
_UNLIMITED_STEPS = 2**62

TaskName = Literal["text", "pretrained", "sequences", "worked_examples", "puzzles"]
Auto = Literal["auto"]
PositiveInt = Annotated[int, Ge(1)]
NonNegativeInt = Annotated[int, Ge(0)]
NonNegativeFloat = Annotated[float, Ge(0)]
Share = Annotated[float, Ge(0), Le(1)]
ShareBelowOne = Annotated[float, Ge(0), Lt(1)]
Epochs = Annotated[float, Ge(0.001)]


def _field(default: Any, description: str, *, affects_result: bool = True) -> Any:
    """Declares a field. One that does not affect the result may have another value when a run is resumed."""
    return dataclasses.field(default=default, metadata={"description": description, "affects_result": affects_result})


def _inherited(parent: Any, name: str, default: Any) -> Any:
    """Declares a field of the class `parent` again, with the same description and another default."""
    return dataclasses.field(default=default, metadata=parent.__dataclass_fields__[name].metadata)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Holds the fields that every run has. The optimizer's defaults are those of the paper's language models.

    Attributes:
        model: The fields of the model's configuration that the recipe sets, such as `{"gradient": "phantom"}`. In a
            YAML file and on the command line they stand beside the recipe's own fields.
    """

    task: TaskName = _field("text", "Train on this task: text, pretrained, sequences, worked_examples or puzzles.")
    preset: str = _field("tiny", "Start from this named configuration of the model, such as 140m or sudoku-7m.")
    init_from: str | None = _field(None, "Train this saved model further, in place of a new one.")
    data: str | tuple[str, ...] | None = _field(
        None, "Train on this file, folder, quoted glob or Hub data set. Text may mix several, as in a.txt:2 b.txt:1."
    )
    eval_data: str | None = _field(
        None, "Validate on this data. By default a run uses the validation split of its data, or holds a part out."
    )
    encoding: str | None = _field(
        None, "Read text files in this encoding, such as cp1251. The default is UTF-8. A byte-order mark overrides it."
    )
    max_steps: PositiveInt | None = _field(None, "Train for this many optimizer steps.")
    seed: Annotated[int, Ge(0), Lt(2**32)] = _field(42, "Seed the weights and the order of the data.")

    # The optimizer and its schedule.
    learning_rate: NonNegativeFloat = _field(8e-3, "Set the peak learning rate of AdamW.")
    adam_atan2: bool = _field(False, "Use Adam-atan2, which has no epsilon, in place of AdamW.")
    adam_beta1: ShareBelowOne = _field(0.8, "Set the decay rate of AdamW's first moment.")
    adam_beta2: ShareBelowOne = _field(0.95, "Set the decay rate of AdamW's second moment.")
    adam_epsilon: NonNegativeFloat = _field(1e-10, "Set the epsilon of AdamW.")
    weight_decay: NonNegativeFloat = _field(0.0, "Set the weight decay of the embeddings and the heads.")
    muon_learning_rate: NonNegativeFloat = _field(8e-3, "Set the peak learning rate of Muon.")
    muon_momentum: ShareBelowOne = _field(
        0.95, "Set the momentum of Muon, which moves from 0.85 to this value over the first 300 steps."
    )
    attractor_optimizer: Literal["adamw", "muon"] = _field(
        "adamw", "Train the attractor's matrices with this optimizer: adamw or muon."
    )
    attractor_lr_scale: NonNegativeFloat = _field(0.5, "Multiply the learning rate of the attractor's weights by this.")
    attractor_weight_decay: NonNegativeFloat = _field(0.1, "Set the weight decay of the attractor's matrices.")
    warmup_steps: NonNegativeInt = _field(0, "Raise the learning rate to its peak over this many steps.")
    cooldown_ratio: Share = _field(0.5, "Lower the learning rate to 0 over this last share of the run.")
    max_grad_norm: NonNegativeFloat = _field(1.0, "Clip the gradient's norm to this. 0 turns clipping off.")

    # The hardware.
    per_device_train_batch_size: PositiveInt = _field(
        32,
        "Put at most this many rows in a micro-batch. Gradient accumulation keeps the global batch the same.",
        affects_result=False,
    )
    mixed_precision: Literal["auto", "bf16", "no"] = _field(
        "auto", "Choose bf16, no, or auto, which is bf16 where the hardware has it natively.", affects_result=False
    )
    torch_compile: bool = _field(False, "Compile each layer with torch.compile.", affects_result=False)
    fsdp: bool = _field(
        False, "Shard the weights, gradients and optimizer state over the processes.", affects_result=False
    )
    fsdp_group_size: PositiveInt | None = _field(
        None, "Shard within groups of this many processes, such as those of one node.", affects_result=False
    )

    # Validation, checkpoints and publishing.
    eval_steps: NonNegativeInt | Auto = _field(
        "auto",
        "Validate every this many steps, or with 0 only at the end. auto is 500, or fewer when fine-tuning.",
        affects_result=False,
    )
    load_best_model_at_end: bool | Auto = _field(
        "auto",
        "Save the weights that validated best, and not the last. auto does so when fine-tuning or stopping early.",
    )
    early_stopping_patience: NonNegativeInt = _field(
        0, "Stop after this many validations in a row without a new best. 0 never stops early."
    )
    save_steps: NonNegativeInt = _field(
        500, "Save a checkpoint every this many steps. 0 saves one only on a signal.", affects_result=False
    )
    save_minutes: NonNegativeFloat = _field(
        0, "Also save a checkpoint when this many minutes have passed. 0 turns that off.", affects_result=False
    )
    save_total_limit: PositiveInt = _field(2, "Keep this many checkpoints.", affects_result=False)
    max_skipped_steps: PositiveInt = _field(
        10, "Stop after this many steps in a row whose loss or gradient is not finite.", affects_result=False
    )
    report_to: Literal["none", "tensorboard", "wandb", "all"] = _field(
        "none", "Also log to tensorboard, wandb, all or none.", affects_result=False
    )
    push_to_hub: bool = _field(False, "Publish the finished model on the Hub.", affects_result=False)
    hub_model_id: str | None = _field(None, "Publish to this repository, given as owner/name.", affects_result=False)
    hub_private_repo: bool = _field(False, "Create the Hub repository as a private one.", affects_result=False)
    license: str | None = _field(
        None, "Name this licence in the model card, by its Hub identifier, such as mit.", affects_result=False
    )

    model: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def starts_trained(self) -> bool:
        """Tells whether the run begins with a model that can already do its task."""
        return bool(self.init_from)

    @property
    def keeps_best(self) -> bool:
        """Tells whether the run ends with the weights that validated best, and not with its last ones."""
        if self.load_best_model_at_end == "auto":
            return self.starts_trained or self.early_stopping_patience > 0
        return self.load_best_model_at_end

    @property
    def steps(self) -> int:
        """Returns the number of optimizer steps, as far as it is known before the data is read."""
        raise NotImplementedError

    def steps_in_view(self, step: int, flops: float, step_flops: float) -> int:
        """Returns the number of steps that the whole run is expected to take, given its progress.

        Args:
            step: The steps that have been taken.
            flops: The FLOPs that those steps took.
            step_flops: The FLOPs that the last of them took.

        Returns:
            The expected number of steps, which is `steps` unless the run is counted in FLOPs.
        """
        return self.steps


@dataclass(frozen=True, kw_only=True)
class BudgetRecipe(Recipe):
    """Describes a run whose length is given either in steps or in FLOPs."""

    train_flops: Annotated[float, Ge(1)] | None = _field(
        None, "Train until this many FLOPs are spent, in place of max_steps."
    )

    @property
    def steps(self) -> int:
        """Returns `max_steps`, or a number that no run reaches if the run is counted in FLOPs.

        Raises:
            ValueError: The recipe sets both `max_steps` and `train_flops`, or neither.
        """
        if (self.max_steps is None) == (self.train_flops is None):
            raise ValueError("A recipe of this kind needs one of max_steps and train_flops. Set just one.")
        return self.max_steps or _UNLIMITED_STEPS

    def steps_in_view(self, step: int, flops: float, step_flops: float) -> int:
        """Returns the expected number of steps, if each remaining step costs as much as the last one.

        The cost of a step cannot be known in advance, since the solver and the curriculum change as the model learns.
        The arguments are those of `Recipe.steps_in_view`.
        """
        if self.train_flops is None or step == 0:
            return self.steps
        remaining_steps = math.ceil((self.train_flops - flops) / step_flops)
        return step + max(0, remaining_steps)


@dataclass(frozen=True, kw_only=True)
class LanguageRecipe(Recipe):
    """Holds the fields that every run of a causal model has."""

    data_config: str | None = _field(None, "Read this configuration of a Hub data set.")
    input_column: str | None = _field(
        None, "Read questions, prompts or tokens from this column. The usual names are detected."
    )
    label_column: str | None = _field(None, "Read answers or labels from this column. The usual names are detected.")
    ignore_columns: str | None = _field(None, "Leave out these columns of the data, with commas between them.")
    tokenizer: str | None = _field(None, "Use this tokenizer. By default one is trained on the data.")
    batch_tokens: PositiveInt = _field(524_288, "Put this many tokens in an optimizer step, over all processes.")
    train_solver_max_iter: PositiveInt | None = _field(None, "Use this in place of solver_max_iter in training steps.")
    muon_weight_decay: NonNegativeFloat = _field(
        0.2, "Set the weight decay of the backbone's matrices, which falls linearly to 0. A pretrained one has none."
    )
    activation_checkpointing: bool = _field(
        False, "Save memory by recomputing the backbone's activations in the backward pass.", affects_result=False
    )


@dataclass(frozen=True, kw_only=True)
class TextRecipe(LanguageRecipe):
    """Describes a run that trains a language model on documents or conversations."""

    data_split: str = _field("train", "Train on this split of a folder or a Hub data set.")
    text_column: str = _field("text", "Read documents from this column.")
    eval_documents: PositiveInt = _field(
        1000, "Validate on at most this many documents. At most a twentieth of the data is held out."
    )
    tokenizer_characters: PositiveInt = _field(10**9, "Train a new tokenizer on at most this many characters.")
    tokenizer_pattern: Literal["paper", "qwen2"] = _field(
        "paper", "Split text for a new tokenizer as in the paper, or as qwen2 does, which llama.cpp can reproduce."
    )
    sequence_length: PositiveInt | None = _field(
        None, "Put this many tokens in a row. The default is the model's context, or fewer when fine-tuning."
    )
    train_tokens: PositiveInt = _field(10**9, "Train on this many tokens.")
    num_train_epochs: Epochs | None = _field(None, "Train for this many epochs, in place of train_tokens.")
    conversation_epochs: Epochs | None = _field(
        None, "Use this in place of num_train_epochs if the data has conversations."
    )
    conversation_length: PositiveInt | None = _field(
        None, "Use this in place of sequence_length if the data has conversations."
    )
    train_on: Literal["answers", "all"] = _field("all", "Score these tokens of a conversation: answers or all.")
    special_tokens: Literal["text", "parse"] = _field(
        "text", "Choose parse to read <|im_start|> and the like in the data as special tokens, or text to leave them."
    )
    shuffle_tokens: NonNegativeInt = _field(
        0, "Also shuffle the rows within a window of this many tokens, which helps with long documents."
    )
    train_solver_tol: NonNegativeFloat | None = _field(None, "Use this in place of solver_tol in training steps.")
    train_residual_penalty: NonNegativeFloat | None = _field(
        None, "Use this in place of residual_penalty in training steps, and keep it out of the saved model."
    )
    dataloader_num_workers: NonNegativeInt = _field(
        4, "Read and tokenize on this many threads in each process.", affects_result=False
    )
    device_memory_gb: NonNegativeFloat | Auto = _field(
        0,
        "Shrink the micro-batch to fit this many gigabytes. auto is the device's free memory, and 0 never shrinks it.",
        affects_result=False,
    )

    @property
    def steps(self) -> int:
        """Returns `max_steps`, or else the steps that `train_tokens` take. Counting epochs needs the data."""
        return self.max_steps or math.ceil(self.train_tokens / self.batch_tokens)


@dataclass(frozen=True, kw_only=True)
class BackboneRecipe(LanguageRecipe):
    """Holds the fields of a run that puts an attractor on a pretrained model, which is called its backbone.

    The learning rates of `Recipe` apply to the attractor, and the backbone has one of its own.
    """

    preset: str = _inherited(Recipe, "preset", "pretrained")
    backbone: str | None = _field(
        None, "Put the attractor on this pretrained model: a folder, or a Hub name that may end in @revision."
    )
    backbone_training: Literal["lora", "frozen", "full"] = _field(
        "lora", "Choose how the backbone is trained: lora, frozen or full."
    )
    backbone_learning_rate: NonNegativeFloat | None = _field(
        None, "Set the backbone's peak learning rate. The default is 0.002 for lora and 3e-5 for full."
    )
    lora_rank: PositiveInt = _field(16, "Set the rank of LoRA.")
    lora_alpha: PositiveInt = _field(32, "Scale LoRA's update by this number divided by the rank.")
    lora_target_modules: tuple[str, ...] | None = _field(
        None, "Put LoRA on these layers, such as q_proj,v_proj. The default is every linear layer that text reaches."
    )
    save_only_trained: bool = _field(
        False, "Leave the backbone's own weights out of the finished folder.", affects_result=False
    )
    trust_remote_code: bool = _field(False, "Run the backbone's own code, if it needs any.", affects_result=False)

    @property
    def backbone_rate(self) -> float:
        """Returns `backbone_learning_rate`, or the default for the way in which the backbone is trained."""
        if self.backbone_learning_rate is not None:
            return self.backbone_learning_rate
        return 2e-3 if self.backbone_training == "lora" else 3e-5


@dataclass(frozen=True, kw_only=True)
class PretrainedRecipe(BackboneRecipe, TextRecipe):
    """Describes a run that trains an attractor on a pretrained model, on documents or conversations."""

    task: TaskName = _inherited(Recipe, "task", "pretrained")
    eval_characters: PositiveInt = _field(1000, "Score this many characters of each held-out document.")

    @property
    def starts_trained(self) -> bool:
        """Returns True, because the model begins as its backbone, which can already predict text."""
        return True


@dataclass(frozen=True, kw_only=True)
class CurriculumRecipe(BudgetRecipe, LanguageRecipe):
    """Holds the fields of a run that trains on short sequences first, and lengthens them as the model learns."""

    data: str | None = _inherited(Recipe, "data", None)
    data_split: str | None = _inherited(TextRecipe, "data_split", None)
    eval_sequences: PositiveInt = _field(
        200, "Validate on this many sequences: generated for each length, or held out, up to an eighth of the data."
    )
    eval_lengths: tuple[PositiveInt, ...] | None = _field(None, "Validate at these lengths, such as 24,48.")
    start_length: PositiveInt | None = _field(
        None, "Start the curriculum at this length. none turns the curriculum off."
    )
    max_length: PositiveInt | None = _field(
        None, "Train on sequences up to this length. Without it, all of a file's sequences are used."
    )
    curriculum_accuracy: ShareBelowOne = _field(0.9, "Lengthen the sequences when the accuracy reaches this.")
    curriculum_patience: NonNegativeInt = _field(
        0, "Also lengthen the sequences after this many steps at one length. 0 turns that off."
    )


@dataclass(frozen=True, kw_only=True)
class SequenceRecipe(CurriculumRecipe):
    """Describes a run that trains a causal model to label sequences.

    The data is `cups` or `sums`, which are generated, or a table of labelled sequences. A length counts the swaps or
    additions of a generated sequence, or the tokens of a table's row.

    `cups` follows a ball through swaps of cups.
    """

    task: TaskName = _inherited(Recipe, "task", "sequences")
    token_unit: Literal["auto", "words", "characters"] = _field(
        "auto", "Cut prompts into words or characters. auto chooses characters if no prompt has a space."
    )
    train_solver: str = _field("picard", "Use this in place of solver in training steps.")
    extra_passes: NonNegativeInt = _field(
        6, "Give a training solve one iteration for each token, and a random number more, up to this."
    )


@dataclass(frozen=True, kw_only=True)
class WorkedRecipe(BackboneRecipe, CurriculumRecipe):
    """Describes a run that teaches a pretrained model a task from worked examples.

    A worked example is a question, a step for each of its sentences, and an answer. Its length is its number of steps.
    The data is a table of those, or one of the generators `liars`, `rooms`, `swaps` and `shuffles`.
    """

    task: TaskName = _inherited(Recipe, "task", "worked_examples")
    preset: str = _inherited(Recipe, "preset", "steps")


@dataclass(frozen=True, kw_only=True)
class GridRecipe(BudgetRecipe):
    """Describes a run that trains a grid model to solve Sudoku or mazes.

    The data is a file, a Hub data set of CSV files, or `generated`. A grid model has no backbone, so the `attractor_*`
    fields apply to its whole network.

    A puzzle stays in the batch for several optimizer steps, its supervision steps, and the model improves its answer in
    each. The halting head is the output that predicts whether the answer is right already.
    """

    data: str | None = _inherited(Recipe, "data", None)
    task: TaskName = _inherited(Recipe, "task", "puzzles")
    preset: str = _inherited(Recipe, "preset", "sudoku-7m")
    data_split: str = _inherited(TextRecipe, "data_split", "train")
    train_puzzles: PositiveInt = _field(1000, "Sample or generate this many puzzles for training.")
    eval_puzzles: PositiveInt = _field(
        100, "Validate on this many other puzzles. At most an eighth of the data is held out."
    )
    training_first: bool = _field(
        False, "Hold out only the puzzles that train_puzzles leaves over, and generate some if it leaves none."
    )
    maze_side: Annotated[int, Ge(2)] = _field(11, "Generate mazes with this many cells on a side.")
    maze_min_path: Annotated[int, Ge(2)] = _field(15, "Generate mazes whose path has at least this many cells.")
    maze_ties: str = _field(
        "up down left right", "Prefer moves in this order where a generated maze has several shortest paths."
    )
    sudoku_clues: Annotated[int, Ge(0), Lt(81)] = _field(
        0, "Generate Sudoku with at least this many clues. More clues make them easier."
    )
    augment: bool = _field(False, "Permute and transpose each Sudoku at random when it is drawn.")
    batch_puzzles: PositiveInt = _field(768, "Put this many puzzles in an optimizer step, over all processes.")
    supervision_steps: PositiveInt = _field(16, "Keep a puzzle in the batch for at most this many optimizer steps.")
    halting: Literal["head", "answer"] = _field(
        "head", "Let a puzzle leave the batch when the halting head says so (head), or when it is right (answer)."
    )
    halting_exploration: Share = _field(0.1, "Keep this share of the puzzles for a random minimum number of steps.")
    wrong_guesses: Share = _field(0.1, "Leave this share of the model's wrong guesses uncorrected in training.")
    ema_decay: ShareBelowOne = _field(
        0.999, "Save a moving average of the weights with this decay. 0 saves the weights themselves."
    )
    ema_warmup: bool = _field(True, "Let the moving average forget faster in the first steps.")
    prefix_learning_rate: NonNegativeFloat | None = _field(
        None, "Train the learned prefix by the sign of its gradient, at this learning rate."
    )


RECIPE_CLASSES: dict[str, type[Recipe]] = {
    recipe_class.task: recipe_class
    for recipe_class in (TextRecipe, PretrainedRecipe, SequenceRecipe, WorkedRecipe, GridRecipe)
}


def settable_fields(recipe_class: type[Recipe]) -> dict[str, dataclasses.Field]:
    """Returns the fields that a YAML file or a flag can name.

    Args:
        recipe_class: The class of a recipe.

    Returns:
        Each of its fields but `model`, by name. A field's `metadata` has its `"description"` and `"affects_result"`.
    """
    return {field.name: field for field in dataclasses.fields(recipe_class) if field.name != "model"}


def fields_by_tasks() -> dict[tuple[str, ...], list[dataclasses.Field]]:
    """Groups the fields of all recipes by the tasks that have them, for `--help_all` and the reference.

    Returns:
        For each set of tasks, the fields that exactly those tasks have. The fields of every task come first.
    """
    fields_of_task = {task: settable_fields(recipe_class) for task, recipe_class in RECIPE_CLASSES.items()}
    groups: dict[tuple[str, ...], dict[str, dataclasses.Field]] = {}
    for fields in fields_of_task.values():
        for name, field in fields.items():
            tasks = tuple(task for task in RECIPE_CLASSES if name in fields_of_task[task])
            groups.setdefault(tasks, {}).setdefault(name, field)
    return {tasks: list(fields.values()) for tasks, fields in groups.items()}


def _add_fields_to_docstrings() -> None:
    """Gives the class of each task an `Args` section, so that `help()` shows what its fields mean."""
    for recipe_class in RECIPE_CLASSES.values():
        fields = settable_fields(recipe_class).values()
        entries = "".join(f"        {field.name}: {field.metadata['description']}\n" for field in fields)
        recipe_class.__doc__ = f"{str(recipe_class.__doc__).rstrip()}\n\n    Args:\n{entries}"


_add_fields_to_docstrings()
