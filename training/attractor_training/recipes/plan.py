"""Works out what a run would take, without allocating its model. This is what `--dry_run` prints.

`plan` gives the figures of a run on text. `describe` words the plan of a run of any task, as lines with a label each.
Data is read only where `data_summary.py` needs it, and is never downloaded.

A recipe holds the settings of a run. A row is one sequence of tokens, and the global batch holds the rows of one
optimizer step over all processes. A micro-batch is the part of a step's batch that one process runs through the model
at once. A graft is an attractor on a pretrained model, and a weightless model has shapes but takes no memory.
"""

import math
from typing import NamedTuple, TypedDict

import torch
from transformers import AutoModelForCausalLM

from attractor_data.sequences.generators import GENERATORS
from attractor_hub.sources import load_tokenizer
from modeling_attractor import AttractorForGridReasoning
from modeling_attractor.configuration_common import DecoderConfig

from ..loop.hardware import device_name, training_device
from ..tasks.feeds import row_length
from ..tasks.grafts import weightless_graft
from ..tasks.language_kinds import kind_of
from ..tasks.puzzles import grid_config
from ..tasks.sequence_encoding import generator_tokenizer
from ..tasks.sequences import sequence_config
from ..tasks.worked_data import open_worked_data
from ..tasks.worked_examples import worked_config
from .costs import describe_costs, describe_pretraining_time, format_duration
from .data_summary import DataSummary, check_batch_suits_data, summarize_data, with_counted_steps
from .duration import StepSize, count_work, estimate_seconds
from .memory import device_gigabytes, estimate_memory, fit_micro_batch, weightless_model
from .schema import CurriculumRecipe, GridRecipe, PretrainedRecipe, Recipe, SequenceRecipe, TextRecipe, WorkedRecipe
from .sources import BUILT_IN_SOURCES, hub_datasets

_LABEL_WIDTH = 14


class TextPlan(TypedDict):
    """Holds the figures of a run on text.

    Attributes:
        parameters: All parameters of the model.
        trained_parameters: Those that are not frozen.
        tokens: The tokens of the whole run.
        steps: Its optimizer steps.
        processes: Its processes, each with one device.
        step_rows: The rows of an optimizer step, over all processes. For conversations this is a mean.
        row_tokens: The tokens in a row. For conversations this is a mean too.
        micro_batch: The rows that a process takes at a time.
        accumulation_steps: The micro-batches that a process takes in an optimizer step.
        assumed_iterations: The solver's iterations for each token, which only training can tell exactly.
        flops: The FLOPs of the whole run, at those iterations.
        memory_bytes: The estimated memory on each device.
    """

    parameters: int
    trained_parameters: int
    tokens: int
    steps: int
    processes: int
    step_rows: float
    row_tokens: float
    micro_batch: int
    accumulation_steps: int
    assumed_iterations: int
    flops: float
    memory_bytes: int


class _Accumulation(NamedTuple):
    """Says how a process works through its part of a global batch."""

    micro_batch: int
    steps: int


def _accumulation(global_rows: float, processes: int, most_rows: int) -> _Accumulation:
    """Divides a global batch among the processes, and each part into micro-batches of at most `most_rows`."""
    rows_per_process = math.ceil(global_rows / processes)
    micro_batch = min(rows_per_process, most_rows)
    return _Accumulation(micro_batch, math.ceil(rows_per_process / micro_batch))


def token_flops(recipe: TextRecipe, config: DecoderConfig, length: int) -> float:
    """Estimates the FLOPs that training spends on one token, forward and backward.

    Args:
        recipe: A recipe for text.
        config: The configuration of its model.
        length: The tokens in a row, on which the cost of attention depends.

    Returns:
        The FLOPs, at the number of iterations that can be expected before training.
    """
    kind = kind_of(config, recipe)
    # The kind is the architecture: an Attractor model, an attractor on a pretrained backbone, or a baseline.
    mean_iterations = kind.expected_means(recipe)
    return kind.flops(length, mean_iterations, kind.has_fixed_iterations(recipe))


def plan(
    recipe: TextRecipe, processes: int = 1, mixed_precision: str = "bf16", data: DataSummary | None = None
) -> TextPlan:
    """Works out the figures of a run on text.

    Args:
        recipe: A recipe for text. Its length is taken from `max_steps` or `train_tokens`, and never from epochs.
        processes: The number of processes, each with one device.
        mixed_precision: `"bf16"` or `"no"`.
        data: The summary of the data. Without one, the figures are those of packed text.

    Returns:
        The figures, with the micro-batch that fits the device if the recipe sets `device_memory_gb`.

    Raises:
        ValueError: A batch of plain text is not a whole number of rows, or has fewer rows than there are processes.
    """
    recipe = fit_micro_batch(recipe, processes, mixed_precision, device_gigabytes(recipe, training_device()))
    model = weightless_model(recipe)
    full_length = row_length(recipe, model.config)
    if data and data.examples:
        step_rows = data.examples.per_step
        row_tokens = data.examples.tokens
    else:
        check_batch_suits_data(recipe, model.config, processes)
        step_rows = recipe.batch_tokens / full_length
        row_tokens = full_length
    # Rows that are longer than those of packed text go fewer at a time.
    rows_that_fit = max(1, int(recipe.per_device_train_batch_size * full_length / row_tokens))
    accumulation = _accumulation(step_rows, processes, min(recipe.per_device_train_batch_size, rows_that_fit))
    kind = kind_of(model.config, recipe)
    tokens = round(recipe.steps * step_rows * row_tokens)
    # The memory is estimated in rows of full length. Conversations may be much shorter or longer than those.
    full_rows = math.ceil(accumulation.micro_batch * row_tokens / full_length)
    return TextPlan(
        parameters=model.num_parameters(),
        trained_parameters=model.num_parameters(only_trainable=True),
        tokens=tokens,
        steps=recipe.steps,
        processes=processes,
        step_rows=step_rows,
        row_tokens=row_tokens,
        micro_batch=accumulation.micro_batch,
        accumulation_steps=accumulation.steps,
        assumed_iterations=kind.expected_iterations(recipe).total if kind.iterated_layers else 0,
        flops=tokens * token_flops(recipe, model.config, round(row_tokens)),
        memory_bytes=estimate_memory(recipe, processes, mixed_precision).bytes_for(full_rows),
    )


def describe(recipe: Recipe, processes: int, mixed_precision: str) -> str:
    """Describes what a run would take: its parameters, length and batch, and for text also its memory, time and disk.

    Args:
        recipe: A recipe of any task.
        processes: The number of processes, each with one device.
        mixed_precision: `"bf16"` or `"no"`.

    Returns:
        The lines that `attractor train --dry_run` prints.

    Raises:
        ValueError: The recipe's model cannot be built, or its batch does not suit the processes.
    """
    if isinstance(recipe, TextRecipe):
        lines = _text_lines(recipe, processes, mixed_precision)
    elif isinstance(recipe, CurriculumRecipe):
        lines = _sequence_lines(recipe, processes)
    else:
        assert isinstance(recipe, GridRecipe)
        lines = _puzzle_lines(recipe, processes)
    return "\n".join(labelled_line(label, text) for label, text in lines.items())


def labelled_line(label: str, text: str) -> str:
    """Returns one line of a plan, with `label` in its first column and `text` in its second."""
    return label.ljust(_LABEL_WIDTH) + text


def _text_lines(recipe: TextRecipe, processes: int, mixed_precision: str) -> dict[str, str]:
    """Returns the lines of the plan of a run on text, by label."""
    data = summarize_data(recipe, processes)
    recipe = with_counted_steps(recipe, data)
    figures = plan(recipe, processes, mixed_precision, data)
    trained = figures["trained_parameters"]
    frozen = figures["parameters"] - trained

    lines = {"parameters": f"{figures['parameters']:,}"}
    if isinstance(recipe, PretrainedRecipe):
        lines["parameters"] += f": {trained:,} trained and {frozen:,} frozen"
    lines |= _text_length_lines(recipe, figures)
    lines["batch"] = _describe_batch(processes, f"{figures['micro_batch']} rows", figures["accumulation_steps"])
    if not recipe.num_train_epochs:
        lines["FLOPs"] = f"{figures['flops']:.3g}, at {figures['assumed_iterations']} iterations a token"
    gigabytes = figures["memory_bytes"] / 1e9
    lines["memory"] = f"about {gigabytes:.2f} GB on each device (estimated, with mixed_precision={mixed_precision})"
    if not recipe.num_train_epochs:
        lines["time"] = _describe_time(recipe, figures, mixed_precision, data)
    lines |= describe_costs(recipe, tokens=figures["tokens"], trained_parameters=trained, frozen_parameters=frozen)
    if data is None and recipe.data not in (None, *BUILT_IN_SOURCES):
        lines["data"] = "not read; `attractor data` checks and counts it"
    return lines


def _describe_time(recipe: TextRecipe, figures: TextPlan, mixed_precision: str, data: DataSummary | None) -> str:
    """Says how long a run on text will take: on large GPUs if it is pretraining, and else on the device at hand."""
    processes = figures["processes"]
    has_examples = data is not None and data.examples is not None
    if not recipe.starts_trained and not has_examples:
        return describe_pretraining_time(figures["flops"], processes)

    step = StepSize(
        rows=figures["step_rows"] / processes,
        row_tokens=figures["row_tokens"],
        micro_batches=figures["accumulation_steps"],
        token_flops=figures["flops"] / figures["tokens"],
    )
    model = weightless_model(recipe)
    device = training_device()
    work = count_work(recipe, model, step, processes, data)
    seconds = estimate_seconds(work, step, model.config.hidden_size, device, mixed_precision)
    left_out = "loading and saving" if data else "loading, validation and saving"
    return (
        f"about {format_duration(seconds)} on {processes} x {device_name(device)} "
        f"(estimated, without {left_out}; --measure times real steps)"
    )


def _text_length_lines(recipe: TextRecipe, figures: TextPlan) -> dict[str, str]:
    """Returns the lines on a run's length. If it is still in epochs, its tokens and steps depend on unread data."""
    lines = {}
    if recipe.num_train_epochs:
        lines["run"] = f"{recipe.num_train_epochs:g} epoch(s), at {recipe.batch_tokens:,} tokens a step"
    else:
        lines["tokens"] = f"{figures['tokens']:,}"
    if recipe.conversation_epochs:
        lines[""] = f"That is for plain text. Questions and conversations take {recipe.conversation_epochs:g} epoch(s)."
    if not recipe.num_train_epochs:
        lines["steps"] = f"{figures['steps']:,}"
    return lines


def _describe_batch(processes: int, micro_batch: str, accumulation_steps: int) -> str:
    """Writes a global batch as the product of its three factors."""
    return f"{processes} process(es) x {micro_batch} x {accumulation_steps} accumulated"


def _sequence_lines(recipe: CurriculumRecipe, processes: int) -> dict[str, str]:
    """Returns the lines of the plan of a run on labelled sequences or on worked examples, by label.

    With `start_length`, a curriculum begins at that length and lengthens the sequences as the model learns.
    """
    lengths = f"up to {recipe.max_length or 'the longest'}"
    if recipe.start_length:
        lengths = f"from {recipe.start_length} {lengths}"
    lines = {
        "parameters": _describe_sequence_parameters(recipe),
        "run": f"{recipe.train_flops:.3g} FLOPs" if recipe.train_flops else f"{recipe.steps:,} steps",
        "batch": f"{recipe.batch_tokens:,} tokens, over {processes} process(es)",
        "lengths": lengths,
    }
    return lines | _worked_lines(recipe) if isinstance(recipe, WorkedRecipe) else lines


def _worked_lines(recipe: WorkedRecipe) -> dict[str, str]:
    """Returns the further lines of a run on worked examples. A local file is read, so that its faults show now."""
    lines = {} if recipe.train_flops else {"run": f"until it has learned the task, and at most {recipe.steps:,} steps"}
    if recipe.data is None or recipe.data in BUILT_IN_SOURCES or hub_datasets(recipe):
        return lines
    data = open_worked_data(recipe)
    example = next(example for example in data.known_examples if example.num_steps >= min(2, data.longest))
    pieces = [
        f"{piece.strip()} [{step}]" if step else piece.strip()
        for piece, step in zip(example.pieces, example.steps, strict=True)
    ]
    return lines | {
        "examples": f"{len(data.known_examples):,} to train on, and {len(data.validation):,} to validate on",
        "for example": f"{' | '.join(pieces)} -> {example.answer}",
    }


def _describe_sequence_parameters(recipe: CurriculumRecipe) -> str:
    """Counts the model's parameters. The embeddings are left out if only the unread data can tell the vocabulary."""
    if isinstance(recipe, WorkedRecipe):
        model = weightless_graft(recipe, worked_config(recipe))
        return f"{model.num_parameters():,}: {model.num_parameters(only_trainable=True):,} trained"

    assert isinstance(recipe, SequenceRecipe)
    config = sequence_config(recipe)
    has_tokenizer = bool(recipe.tokenizer) or recipe.data in GENERATORS
    if has_tokenizer and not recipe.init_from:
        tokenizer = load_tokenizer(recipe.tokenizer) if recipe.tokenizer else generator_tokenizer(str(recipe.data))
        config.vocab_size = recipe.model.get("vocab_size", len(tokenizer))
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
    if has_tokenizer or recipe.init_from:
        return f"{model.num_parameters():,}"
    return f"{model.num_parameters(exclude_embeddings=True):,} and embeddings"


def _puzzle_lines(recipe: GridRecipe, processes: int) -> dict[str, str]:
    """Returns the lines of the plan of a run on puzzles, by label.

    The line `calls` gives the most times that the model applies its network to a puzzle in one optimizer step.
    """
    config = grid_config(recipe)
    with torch.device("meta"):
        model = AttractorForGridReasoning(config)
    steps = recipe.steps  # This refuses a recipe that has both max_steps and train_flops.
    accumulation = _accumulation(recipe.batch_puzzles, processes, recipe.per_device_train_batch_size)

    lines = {"parameters": f"{model.num_parameters():,}"}
    if recipe.train_flops:
        lines["run"] = f"{recipe.train_flops:.3g} FLOPs"
    else:
        lines["steps"] = f"{steps:,}"
    lines["batch"] = _describe_batch(processes, f"{accumulation.micro_batch} puzzles", accumulation.steps)
    lines["calls"] = (
        f"at most {config.most_step_calls(config.solver_max_iter)} of the network for each puzzle in a step"
    )
    return lines
