"""Runs a recipe from start, or from its newest checkpoint, to a saved model."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator, DistributedType, InitProcessGroupKwargs

from attractor_data.errors import TrainingInterrupted, is_out_of_memory, require
from attractor_data.files.atomic import atomic_folder
from attractor_data.files.hub import current_commit, is_hub_dataset
from attractor_data.files.names import is_hub_id, public_name, without_revision
from attractor_data.puzzles.sources import is_hub_source
from attractor_eval.pictures.plots import plot_run
from attractor_eval.processes import from_all_processes, on_main_process
from attractor_hub.card import write_card
from attractor_hub.licenses import license_identifier
from attractor_hub.push import prepare_repository, push
from attractor_hub.records import RESULTS, read_record, write_record
from modeling_attractor.private_apis import compiler_settings
from modeling_attractor.saving import PLOT, is_weight_file, superseded_weights

from .loop.divergence import ADVICE
from .loop.hardware import has_fast_bfloat16, own_accelerator_state, training_device
from .loop.run_folder import RunFolder
from .loop.saved_files import listed
from .loop.sharding import check_group_size
from .loop.steps import Loop, Progress
from .loop.stopping import caught_signals
from .loop.task import Task
from .migration.runs import READER_VERSION
from .recipes.loading import BUILT_IN_DATA, for_publication, resolved
from .recipes.memory import device_gigabytes, fitted
from .recipes.schema import GridRecipe, PretrainedRecipe, Recipe, SequenceRecipe, StoryRecipe, TextRecipe
from .tasks.pretrained import PretrainedTask
from .tasks.puzzles import PuzzleTask
from .tasks.sequences import SequenceTask
from .tasks.stories import StoryTask
from .tasks.text import TextTask

logger = logging.getLogger(__name__)

# The other processes wait this long while the first one trains the tokenizer or writes a checkpoint.
_PATIENCE = timedelta(hours=2)
_SHARDED = (DistributedType.FSDP, DistributedType.DEEPSPEED, DistributedType.MEGATRON_LM)


def train(recipe: Recipe, output_dir: str | Path) -> dict[str, Any]:
    """Returns what `results.json` holds. Called again on the same folder, it resumes.

    A run that has diverged is saved, and then raises `FloatingPointError`.
    """
    if recipe.data is None:
        raise ValueError("This recipe names no data. Pass --data with a file, folder, glob or Hub data set.")
    folder = RunFolder(Path(output_dir))
    with ExitStack() as stack:
        accelerator = stack.enter_context(accelerator_for(recipe, folder.path))
        recipe = on_main_process(partial(folder.as_begun, recipe))
        check(recipe, accelerator.num_processes)
        if recipe.torch_compile:
            stack.enter_context(compiler_settings())

        def claim() -> tuple[bool, Path | None, bool]:
            stack.enter_context(folder.claimed(recipe))
            return *folder.restart_point(), folder.reads_elsewhere(recipe)

        finished, checkpoint, moved = on_main_process(claim)
        if not all(from_all_processes(folder.is_visible())):
            raise OSError(f"Not every machine sees the same {folder.path}. Put --output_dir on a disk that they share.")
        if not finished:
            _run(recipe, accelerator, folder, checkpoint)
        else:
            _check_data_again(recipe, accelerator, folder, moved)
            logger.info("The run in %s has finished already.", folder.path)
        on_main_process(lambda: write_card(folder.path, folder.path.resolve().name))
        results = on_main_process(lambda: read_record(folder.path / RESULTS))
        if fault := results.get("diverged"):
            unpublished = ", and nothing was pushed" * bool(recipe.hub_model_id)
            raise FloatingPointError(
                f"The run diverged: {fault}. Its files are in {folder.path}{unpublished}. {ADVICE}"
            )
        if accelerator.is_main_process and recipe.hub_model_id:
            logger.info("Published at %s", push(folder.path, recipe.hub_model_id, recipe.hub_private_repo))
    return results


def check(recipe: Recipe, processes: int) -> None:
    """What would otherwise be found only later. A stored recipe that has such a fault still loads."""
    check_group_size(processes, recipe.fsdp_group_size)
    if recipe.license:
        license_identifier(recipe.license)
    if recipe.fsdp and processes == 1:
        logger.warning("There is one process, and so nothing to shard. Start several with `accelerate launch`.")


def mixed_precision(recipe: Recipe) -> str:
    # The launcher says "no" when it was told nothing, so only its other answers count.
    launched = os.environ.get("ACCELERATE_MIXED_PRECISION", "no")
    if launched not in ("no", "bf16") or (launched == "bf16" and recipe.mixed_precision == "no"):
        raise ValueError(
            f"Accelerate is set to {launched}, and the recipe to mixed_precision={recipe.mixed_precision}. "
            "Leave precision to the recipe, which offers bf16 and float32."
        )
    if recipe.mixed_precision != "auto":
        return recipe.mixed_precision
    return "bf16" if launched == "bf16" or has_fast_bfloat16(training_device()) else "no"


@contextmanager
def accelerator_for(recipe: Recipe, output_dir: Path) -> Iterator[Accelerator]:
    trackers = [name for name in ("tensorboard", "wandb") if recipe.report_to in (name, "all")]
    for name in trackers:
        require(name, name)
    with own_accelerator_state():
        accelerator = Accelerator(
            cpu=training_device().type == "cpu",  # without it, processes on a CPU would each think they are alone
            mixed_precision=mixed_precision(recipe),
            log_with=trackers or None,
            project_dir=output_dir,
            kwargs_handlers=[InitProcessGroupKwargs(timeout=_PATIENCE)],
        )
        asked_to_shard = os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true"
        if accelerator.distributed_type in _SHARDED or asked_to_shard or accelerator.gradient_accumulation_steps != 1:
            raise ValueError(
                "This loop shards by its own --fsdp, and works out accumulation from batch_tokens. "
                "Launch it without Accelerate's FSDP, DeepSpeed or --gradient_accumulation_steps."
            )
        yield accelerator


def make_task(
    recipe: Recipe, accelerator: Accelerator, checkpoint: Path | None, reader_version: int = READER_VERSION
) -> Task:
    if isinstance(recipe, GridRecipe):
        return PuzzleTask(recipe, accelerator, checkpoint, reader_version)
    if isinstance(recipe, StoryRecipe):
        return StoryTask(recipe, accelerator, checkpoint)
    if isinstance(recipe, SequenceRecipe):
        return SequenceTask(recipe, accelerator, checkpoint, reader_version)
    assert isinstance(recipe, TextRecipe)
    return (PretrainedTask if isinstance(recipe, PretrainedRecipe) else TextTask)(
        recipe, accelerator, checkpoint, reader_version
    )


def _open_task(
    recipe: Recipe, accelerator: Accelerator, folder: RunFolder, checkpoint: Path | None
) -> tuple[Task, str | None]:
    """With the commit that it reads, if its data is on the Hub."""
    data, revision = str(recipe.data), None
    if data not in BUILT_IN_DATA and (is_hub_source if isinstance(recipe, GridRecipe) else is_hub_dataset)(data):
        revision = on_main_process(lambda: folder.dataset_revision(recipe) or current_commit(data))
        recipe = replace(recipe, data=f"{without_revision(data)[0]}@{revision}")
    if isinstance(recipe, TextRecipe):
        gigabytes = min(from_all_processes(device_gigabytes(recipe, accelerator.device)))
        recipe = fitted(recipe, accelerator.num_processes, mixed_precision(recipe), gigabytes)
    torch.manual_seed(recipe.seed)
    return make_task(recipe, accelerator, checkpoint, on_main_process(lambda: folder.reader_version)), revision


def _check_data_again(recipe: Recipe, accelerator: Accelerator, folder: RunFolder, moved: bool) -> None:
    """Of a finished run. What is built in cannot change, and a Hub data set is read at its commit."""
    if not moved and (recipe.data in BUILT_IN_DATA or on_main_process(lambda: folder.dataset_revision(recipe))):
        return
    try:
        task = _open_task(recipe, accelerator, folder, folder.path)[0]
    except FileNotFoundError as error:
        if moved:
            raise
        logger.warning("Could not check that the run's data is unchanged. %s", error)
    else:
        on_main_process(lambda: folder.check_data(recipe, task.fingerprint, task.data_digest()))


def _run(recipe: Recipe, accelerator: Accelerator, folder: RunFolder, checkpoint: Path | None) -> None:
    task, revision = _open_task(recipe, accelerator, folder, checkpoint)
    if recipe.hub_model_id:
        tokenizer = getattr(task, "tokenizer", None)  # a puzzle task has none
        on_main_process(lambda: prepare_repository(str(recipe.hub_model_id), recipe.hub_private_repo, tokenizer))
    # Loaded weights lie in the file's mapping, aligned otherwise than new ones, and that changes how products round.
    for weight in task.model.parameters():
        weight.data = weight.data.clone()
    if recipe.torch_compile and getattr(task.model.config, "jacobian_penalty", False):
        raise ValueError("jacobian_penalty needs second derivatives, which torch_compile lacks. Turn one off.")
    loop = Loop(task, replace(recipe, max_steps=task.steps or recipe.max_steps), accelerator, folder, checkpoint)
    parameters, step = task.model.num_parameters(), loop.progress.step
    processes, device = accelerator.num_processes, accelerator.device.type
    on_main_process(lambda: folder.check_room(task.saved_bytes(), loop.checkpoint_bytes(), loop.most_checkpoints()))
    on_main_process(
        lambda: folder.begin(recipe, task.fingerprint, step, processes, device, revision, task.data_digest())
    )
    trained = task.model.num_parameters(only_trainable=True)
    share = f" ({trained:,} trained)" if trained < parameters else ""
    logger.info("%s parameters%s, %d process(es) on %s.", f"{parameters:,}", share, processes, device)
    if checkpoint:
        logger.info("Resuming from step %d.", step)
    accelerator.init_trackers("logs" if recipe.report_to == "tensorboard" else "attractor", resolved(recipe))
    try:
        scores = loop.run()
    except TrainingInterrupted:
        if recipe.keeps_best and not folder.finished:
            _save_stopped_run(loop, task, folder)
        raise
    except (MemoryError, RuntimeError) as error:
        if is_out_of_memory(error):
            error.add_note(_memory_advice(recipe))
        raise
    finally:
        task.close()
        for tracker in accelerator.trackers:
            tracker.finish()
    verdict = on_main_process(lambda: read_record(folder.path / RESULTS).get("diverged"))  # if it is being restored
    facts = {"dataset_revision": revision, "diverged": verdict or loop.fault(scores)} | task.facts()
    if recipe.keeps_best:
        facts["best_step"] = loop.best.step
    with loop.chosen_model():
        on_main_process(
            lambda: _write_results(folder.path, recipe, task, loop.progress, scores, facts | _save(task, folder))
        )


def _save_stopped_run(loop: Loop, task: Task, folder: RunFolder) -> None:
    """Leaves the best model so far in the run's folder. Without `results.json` there, the run still resumes."""
    with caught_signals():
        loop.validate_a_stopped_run()
        with loop.chosen_model():
            on_main_process(lambda: _save(task, folder))
    logger.info("The best model so far, from step %d, is in %s.", loop.best.step, folder.path)


def _save(task: Task, folder: RunFolder) -> dict[str, Any]:
    with atomic_folder(folder.path) as scratch:
        task.save(scratch)
        files = listed(scratch)
        for name in files if folder.finished else ():  # it is being restored, and the user's edits stay
            if files[name] is None and (folder.path / name).exists():
                (scratch / name).unlink()
    # A run that was stopped may have left its model in another form, as `save_only_trained` is free to change.
    for name in superseded_weights((file.name for file in folder.path.iterdir()), files):
        if is_weight_file(name):
            (folder.path / name).unlink()
    try:
        plot_run(folder.path, folder.path / PLOT)
    except (ModuleNotFoundError, OSError) as error:
        logger.warning("The run has no plot. %s", error)
    return {"files": files}


def _memory_advice(recipe: Recipe) -> str:
    more = ["--activation_checkpointing"] * (not getattr(recipe, "activation_checkpointing", True))
    more += ["--fsdp on several devices"] * (not recipe.fsdp)
    return (
        f"Run the same command with a lower --per_device_train_batch_size{''.join(f', or {each}' for each in more)}. "
        "It resumes from the last checkpoint, with the same global batch."
    )


def _write_results(
    folder: Path, recipe: Recipe, task: Task, progress: Progress, scores: dict[str, float], facts: dict[str, Any]
) -> None:
    assert recipe.data is not None
    source = without_revision(recipe.data)[0]
    dataset = source if source not in BUILT_IN_DATA and is_hub_id(source) else None
    counts = {name: scores[name] for name in scores if isinstance(scores[name], int)}
    write_record(
        folder / RESULTS,
        totals={"parameters": task.model.num_parameters(), "steps": progress.step, task.item_name: progress.items},
        training_seconds=progress.seconds,
        skipped_steps=progress.skipped_steps,
        validation={
            "name": task.validation_name or f"held out from {public_name(recipe.data)}",
            "dataset": None if task.validation_name else dataset,
            "metrics": {name: value for name, value in scores.items() if name not in counts},
            "counts": counts,
        },
        data_name=public_name(recipe.data),
        dataset=dataset,
        base_model=recipe.init_from if recipe.init_from and is_hub_id(recipe.init_from) else None,
        license=recipe.license and license_identifier(recipe.license),
        recipe=for_publication(recipe),
        **facts,
    )
