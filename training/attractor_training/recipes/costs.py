"""Estimates the hours of pretraining, and the download and disk of any run on text. It reads no data."""

from attractor_data.files.remote import MAX_CACHE_BYTES

from .schema import PretrainedRecipe, TextRecipe
from .sources import hub_datasets

# This is 30% of an H100's peak in bfloat16.
_ASSUMED_FLOPS_PER_SECOND = 300e12
# These are FineWeb-Edu's. Its sample of 10B tokens is 28.5 GB of parquet.
_DOWNLOAD_BYTES_PER_TOKEN = 2.85
_CHARACTERS_PER_TOKEN = 4.6
# The estimate counts every weight as float32.
_MODEL_BYTES_PER_WEIGHT = 4
# A checkpoint has each trained weight and, at most, AdamW's two moments of it.
_CHECKPOINT_BYTES_PER_WEIGHT = 12


def format_duration(seconds: float) -> str:
    """Writes a length of time in a unit that suits it.

    Args:
        seconds: The length of time.

    Returns:
        Text such as `4.5 hours` or `30 seconds`. A number below 10 has one decimal.
    """
    if seconds >= 3600:
        amount = seconds / 3600
        unit = "hours"
    elif seconds >= 100:
        amount = seconds / 60
        unit = "minutes"
    else:
        amount = seconds
        unit = "seconds"
    decimals = 1 if amount < 10 else 0
    return f"{amount:,.{decimals}f} {unit}"


def _format_bytes(count: float) -> str:
    """Writes a number of bytes in gigabytes, or in megabytes if it is less than a gigabyte."""
    if count >= 1e9:
        return f"{count / 1e9:,.1f} GB"
    return f"{max(1, count / 1e6):.0f} MB"


def describe_pretraining_time(flops: float, processes: int) -> str:
    """Says how long a run would take on large GPUs, if its steps are so large that their FLOPs decide their time.

    Args:
        flops: The FLOPs of the whole run.
        processes: The number of processes, each with one device.

    Returns:
        The text of the plan's line `time`.
    """
    time = format_duration(flops / _ASSUMED_FLOPS_PER_SECOND / processes)
    speed = f"{_ASSUMED_FLOPS_PER_SECOND / 1e12:.0f} TFLOP/s"
    return f"about {time} (estimated, if each device sustains {speed} as an H100 may; --measure times yours)"


def describe_costs(
    recipe: TextRecipe, *, tokens: int, trained_parameters: int, frozen_parameters: int
) -> dict[str, str]:
    """Describes what a run costs besides memory and time.

    Args:
        recipe: A recipe for text. If it is counted in epochs, the size of its download is unknown.
        tokens: The tokens of the whole run.
        trained_parameters: The parameters that are trained.
        frozen_parameters: The parameters that are not.

    Returns:
        A line of text under each of the labels `tokenizer`, `download` and `disk` that applies.
    """
    lines = {}
    tokens_read: float = tokens
    if trains_tokenizer(recipe):
        lines["tokenizer"] = f"trained first, by one process, on up to {recipe.tokenizer_characters:,} characters"
        tokens_read += recipe.tokenizer_characters / _CHARACTERS_PER_TOKEN

    # Data that cannot be read in place is staged, which means that it is copied once into the cache.
    cache = "a staged copy of the data, unless that is parquet or token ids"
    if hub_datasets(recipe):
        size = _format_bytes(tokens_read * _DOWNLOAD_BYTES_PER_TOKEN)
        estimate = f"about {size} (estimated, for text like FineWeb-Edu's)"
        lines["download"] = "the whole split" if recipe.num_train_epochs else estimate
        cache = f"up to {_format_bytes(MAX_CACHE_BYTES)} on each machine"

    lines["disk"] = f"{_describe_run_folder(recipe, trained_parameters, frozen_parameters)}; in the cache, {cache}"
    return lines


def trains_tokenizer(recipe: TextRecipe) -> bool:
    """Tells whether a run trains a tokenizer first, because neither the recipe nor a saved model brings one."""
    return not (recipe.tokenizer or recipe.init_from or isinstance(recipe, PretrainedRecipe))


def _describe_run_folder(recipe: TextRecipe, trained_parameters: int, frozen_parameters: int) -> str:
    """Says how large the run's folder can become."""
    # An old checkpoint is removed only once the next one is complete.
    checkpoints = recipe.save_total_limit + 1
    leaves_backbone_out = isinstance(recipe, PretrainedRecipe) and recipe.save_only_trained
    saved_parameters = trained_parameters if leaves_backbone_out else trained_parameters + frozen_parameters
    checkpoint_bytes = checkpoints * trained_parameters * _CHECKPOINT_BYTES_PER_WEIGHT
    model_bytes = saved_parameters * _MODEL_BYTES_PER_WEIGHT
    return (
        f"up to {_format_bytes(checkpoint_bytes + model_bytes)} for {checkpoints} checkpoints and the model (estimated)"
    )
