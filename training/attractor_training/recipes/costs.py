"""Estimates of a text run's hours, download and disk, for `--dry_run`. Nothing here reads the data."""

from collections.abc import Iterator
from typing import Any

from attractor_data.files.hub import is_hub_dataset
from attractor_data.files.remote import MAX_CACHE_BYTES

from .loading import BUILT_IN_DATA
from .schema import PretrainedRecipe, TextRecipe

_ASSUMED_FLOPS = 300e12  # a second: 30% of an H100's peak in bfloat16
# FineWeb-Edu's sample of 10B tokens is 28.5 GB of parquet.
_BYTES_A_TOKEN, _CHARACTERS_A_TOKEN = 2.85, 4.6
_CHECKPOINT_BYTES_A_WEIGHT = 12  # at most: itself, and AdamW's two moments


def duration(seconds: float) -> str:
    unit, size = ("hours", 3600) if seconds >= 3600 else ("minutes", 60) if seconds >= 100 else ("seconds", 1)
    return f"{seconds / size:,.{int(seconds < 10 * size)}f} {unit}"


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(1, count / 1e6):.0f} MB"


def cost_lines(recipe: TextRecipe, figures: dict[str, Any]) -> Iterator[str]:
    """`figures` are `plan`'s."""
    is_known = not recipe.num_train_epochs  # otherwise the data decides
    if is_known:
        time = duration(figures["flops"] / _ASSUMED_FLOPS / figures["processes"])
        yield (
            f"time          about {time} (estimated, if each device sustains {_ASSUMED_FLOPS / 1e12:.0f} TFLOP/s as "
            "an H100 may; --measure times yours)"
        )
    trains_tokenizer = not (recipe.tokenizer or recipe.init_from or isinstance(recipe, PretrainedRecipe))
    if trains_tokenizer:
        yield f"tokenizer     trained first, by one process, on up to {recipe.tokenizer_characters:,} characters"
    cache = "a staged copy of the data, unless that is parquet or token ids"
    if recipe.data and recipe.data not in BUILT_IN_DATA and is_hub_dataset(recipe.data):
        tokens = figures["tokens"] + trains_tokenizer * recipe.tokenizer_characters / _CHARACTERS_A_TOKEN
        amount = f"about {_size(tokens * _BYTES_A_TOKEN)} (estimated, for text like FineWeb-Edu's)"
        yield f"download      {amount if is_known else 'the whole split'}"
        cache = f"up to {_size(MAX_CACHE_BYTES)} on each machine"
    frozen = 0 if getattr(recipe, "save_only_trained", False) else figures["parameters"] - figures["trained_parameters"]
    kept = recipe.save_total_limit + 1  # an old one goes only once the next is whole
    needed = figures["trained_parameters"] * (kept * _CHECKPOINT_BYTES_A_WEIGHT + 4) + 4 * frozen
    yield f"disk          up to {_size(needed)} for {kept} checkpoints and the model (estimated); in the cache, {cache}"
