"""Sets up Accelerate for one run: its device, its precision, its processes and its trackers.

A tracker is a logger of metrics, such as TensorBoard. The launcher is the program that started the processes, such as
`accelerate launch`, and it passes its settings on in environment variables.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from accelerate import Accelerator, DistributedType, InitProcessGroupKwargs

from attractor_data.errors import require

from .loop.hardware import has_fast_bfloat16, own_accelerator_state, training_device
from .recipes.schema import Recipe

# The other processes wait this long while the main one trains the tokenizer or writes a checkpoint.
_PROCESS_GROUP_TIMEOUT = timedelta(hours=2)
_SHARDING_PLUGINS = (DistributedType.FSDP, DistributedType.DEEPSPEED, DistributedType.MEGATRON_LM)
_TRACKERS = ("tensorboard", "wandb")


@contextmanager
def open_accelerator(recipe: Recipe, output_dir: Path) -> Iterator[Accelerator]:
    """Creates the `Accelerator` of a run. Leaving the context puts Accelerate's global state back as it was.

    Args:
        recipe: The settings of the run, of which `mixed_precision` and `report_to` matter here.
        output_dir: The folder in which trackers keep their files.

    Yields:
        The accelerator.

    Raises:
        ValueError: The launcher was told to shard, to accumulate gradients, or to use another precision.
        ModuleNotFoundError: A tracker that the recipe asks for is not installed.
    """
    trackers = [name for name in _TRACKERS if recipe.report_to in (name, "all")]
    for name in trackers:
        require(name, name)  # The module and the optional extra that installs it have the same name.
    with own_accelerator_state():
        accelerator = Accelerator(
            cpu=training_device().type == "cpu",  # Without this, processes on a CPU would each think they are alone.
            mixed_precision=mixed_precision(recipe),
            log_with=trackers or None,
            project_dir=output_dir,
            kwargs_handlers=[InitProcessGroupKwargs(timeout=_PROCESS_GROUP_TIMEOUT)],
        )
        _refuse_launcher_plugins(accelerator)
        yield accelerator


def mixed_precision(recipe: Recipe) -> str:
    """Chooses the precision of a run on this machine.

    Args:
        recipe: The settings of the run. Its "auto" means bfloat16 if the device is fast at that, or if the launcher
            asks for it.

    Returns:
        "bf16", or "no" for float32.

    Raises:
        ValueError: The launcher asks for a precision that contradicts the recipe, or that is not offered.
    """
    # The launcher also says "no" when it was told nothing, so only its other answers count.
    launched = os.environ.get("ACCELERATE_MIXED_PRECISION", "no")
    is_offered = launched in ("no", "bf16")
    contradicts_recipe = launched == "bf16" and recipe.mixed_precision == "no"
    if not is_offered or contradicts_recipe:
        raise ValueError(
            f"Accelerate is set to {launched}, and the recipe to mixed_precision={recipe.mixed_precision}. "
            "Leave precision to the recipe, which offers bf16 and float32."
        )
    if recipe.mixed_precision != "auto":
        return recipe.mixed_precision
    return "bf16" if launched == "bf16" or has_fast_bfloat16(training_device()) else "no"


def _refuse_launcher_plugins(accelerator: Accelerator) -> None:
    """Raises if the launcher would shard the model or accumulate gradients, both of which the loop does itself."""
    # On a CPU, Accelerate drops a request for FSDP in silence, so the environment is asked too.
    asked_for_fsdp = os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true"
    would_shard = asked_for_fsdp or accelerator.distributed_type in _SHARDING_PLUGINS
    if would_shard or accelerator.gradient_accumulation_steps != 1:
        raise ValueError(
            "This loop shards by its own --fsdp, and works out accumulation from batch_tokens. "
            "Launch it without Accelerate's FSDP, DeepSpeed or --gradient_accumulation_steps."
        )
