"""Runs a recipe to a saved model, from its first step or from its newest checkpoint.

`train` claims the output folder and finds out where the run stands. `_Run.train_and_save` then opens the task, takes
the steps and saves the result. Every process runs all of this. What only one of them should do, such as writing a
file, goes through `on_main_process`, which hands its result or its error to all.

A recipe holds the settings of a run. A task holds its model and its data, and gives the loop the batches and the loss.
To claim a folder is to lock it, after checking that it is empty or holds this run. A run can have many starts, since it
resumes after each interruption. A migration lets a run that an earlier release began go on under this code.
"""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from accelerate import Accelerator

from attractor_data.errors import TrainingInterrupted, is_out_of_memory
from attractor_eval.pictures.training_plots import plot_run
from attractor_eval.processes import on_main_process
from attractor_hub.card import write_card
from attractor_hub.push import prepare_repository, push
from modeling_attractor.private_apis import compiler_settings
from modeling_attractor.saving import PLOT

from .accelerator import open_accelerator
from .launch_checks import check_can_compile, check_folder_is_shared, check_recipe_can_run
from .loop.autosave import least_checkpoint_bytes
from .loop.checkpoints import step_of
from .loop.divergence import DIVERGENCE_ADVICE
from .loop.run_folder import DataIdentity, RunFolder
from .loop.saved_files import SavedFiles
from .loop.signals import caught_signals
from .loop.steps import Loop
from .loop.task import Task
from .migration.runs import RunMigration, StreamRestart
from .recipes.schema import Recipe
from .recipes.sources import BUILT_IN_SOURCES
from .recipes.storing import resolved_fields
from .results import save_model, write_results
from .tasks.opening import dataset_revision_to_read, open_task

logger = logging.getLogger(__name__)


def train(recipe: Recipe, output_dir: str | Path) -> dict[str, Any]:
    """Trains a model, saves it with its model card, and publishes it if the recipe says so.

    Called again with the same recipe and folder, it resumes from the newest checkpoint. A run that has finished is
    not trained again. Under `accelerate launch` or `torchrun`, every process calls this.

    Args:
        recipe: The settings of the run, as `load_recipe` returns them.
        output_dir: The folder for the model, its checkpoints and its records. It must be new, be empty, or hold a
            run of the same recipe.

    Returns:
        What the run's `results.json` holds, such as its `totals` and its `validation` scores.

    Raises:
        ValueError: The recipe does not fit its data, the launch, or the run that is in the folder.
        OSError: The data cannot be read, or the folder is in use, holds other files or is short of space.
        TrainingInterrupted: A signal stopped the run, after a checkpoint was saved.
        FloatingPointError: The run diverged. If it reached its last step, its model is saved, but not published.
    """
    if recipe.data is None:
        raise ValueError("This recipe names no data. Pass --data with a file, folder, glob or Hub data set.")
    folder = RunFolder(Path(output_dir))
    with ExitStack() as stack:
        accelerator = stack.enter_context(open_accelerator(recipe, folder.path))
        migration = on_main_process(lambda: RunMigration(folder))
        # A run that an earlier release began keeps the defaults of that release, so that the same command resumes it.
        recipe = on_main_process(lambda: migration.recipe_as_begun(recipe))
        check_recipe_can_run(recipe, accelerator.num_processes)
        if recipe.torch_compile:
            stack.enter_context(compiler_settings())

        on_main_process(lambda: stack.enter_context(folder.claimed(recipe)))
        # This says whether the run is complete with its model intact, and otherwise which checkpoint to resume from.
        restart_point = on_main_process(lambda: folder.restart_point(migration.model_files()))
        check_folder_is_shared(folder)

        run = _Run(recipe, accelerator, folder, migration)
        if restart_point.is_complete:
            run.check_data_of_finished_run()
            logger.info("The run in %s has finished already.", folder.path)
        else:
            run.train_and_save(restart_point.checkpoint)

        on_main_process(lambda: write_card(folder.path, folder.path.resolve().name))
        results = on_main_process(folder.results)
        if results.get("diverged"):
            unpublished = ", and nothing was pushed" if recipe.hub_model_id else ""
            raise FloatingPointError(
                f"The run diverged: {results['diverged']}. Its files are in {folder.path}{unpublished}. "
                f"{DIVERGENCE_ADVICE}"
            )
        if accelerator.is_main_process and recipe.hub_model_id:
            url = push(folder.path, recipe.hub_model_id, recipe.hub_private_repo)
            logger.info("Published at %s", url)
    return results


@dataclass(frozen=True)
class _Run:
    """This class carries out one start of a run, in a folder that has been claimed for it.

    Attributes:
        recipe: The settings of the run, as they are stored with it.
        accelerator: The device, the precision and the processes of this start.
        folder: The run's output folder.
        migration: Adapts a run that an earlier release began to this code. It changes nothing for any other run.
    """

    recipe: Recipe
    accelerator: Accelerator
    folder: RunFolder
    migration: RunMigration

    def train_and_save(self, checkpoint: Path | None) -> None:
        """Takes the steps that follow `checkpoint`, or all if that is None, and saves the model with its results."""
        # Data on the Hub is read at one commit for the whole run.
        revision = dataset_revision_to_read(self.recipe, self.folder)
        task = self._open_task(checkpoint, revision)
        # The identity holds hashes of the data. `accept_data` raises if they are not those that the run began with. If
        # an earlier release read the same files as other documents, it says at which step the data starts again
        # instead.
        identity = on_main_process(lambda: DataIdentity(task.fingerprint, task.data_digest()))
        step = step_of(checkpoint) if checkpoint else 0
        stream_restart = on_main_process(lambda: self.migration.accept_data(self.recipe, task, identity, step))
        check_can_compile(self.recipe, task)
        self._prepare_hub_repository(task)

        loop = self._build_loop(task, checkpoint, stream_restart)
        run_fields = self.migration.run_fields(stream_restart) | {"dataset_revision": revision}
        on_main_process(lambda: self._record_start(loop, identity, run_fields))
        self._announce_start(loop)

        scores = self._take_steps(loop)
        self._save_finished_run(loop, scores, revision)

    def _open_task(self, model_folder: Path | None, revision: str | None) -> Task:
        """Opens the run's data, with the model in `model_folder` or with a new one."""
        recipe = on_main_process(lambda: self.migration.recipe_for_reading(self.recipe))
        return open_task(recipe, self.accelerator, model_folder, revision, self.migration.data_rules)

    def _prepare_hub_repository(self, task: Task) -> None:
        """Finds out before training, and not after it, whether the model can be published."""
        repository = self.recipe.hub_model_id
        if repository:
            tokenizer = getattr(task, "tokenizer", None)  # A puzzle task has none.
            on_main_process(lambda: prepare_repository(repository, self.recipe.hub_private_repo, tokenizer))

    def _build_loop(self, task: Task, checkpoint: Path | None, stream_restart: StreamRestart) -> Loop:
        """Builds the training loop, with the state of `checkpoint` if there is one."""
        # Loaded weights lie in the file's memory map, aligned otherwise than new ones. That changes how products
        # round, and a resumed run would drift from an unbroken one.
        for weight in task.model.parameters():
            weight.data = weight.data.clone()
        # If the recipe gives the run's length in epochs, only the task, which has counted the data, knows the steps.
        recipe = replace(self.recipe, max_steps=task.steps or self.recipe.max_steps)
        resume_point = self.migration.open_checkpoint(checkpoint, stream_restart) if checkpoint else None
        return Loop(task, recipe, self.accelerator, self.folder, resume_point)

    def _record_start(self, loop: Loop, identity: DataIdentity, run_fields: dict[str, Any]) -> None:
        """Checks that the disk has room for the run, and writes the run's first records."""
        trained_parameters = loop.task.model.num_parameters(only_trainable=True)
        checkpoint_bytes = loop.autosaver.most_checkpoints() * least_checkpoint_bytes(self.recipe, trained_parameters)
        self.folder.check_free_space(loop.task.saved_bytes(), checkpoint_bytes)
        self.folder.record_start(
            self.recipe,
            identity,
            run_fields,
            step=loop.progress.step,
            processes=self.accelerator.num_processes,
            device=self.accelerator.device.type,
        )

    def _announce_start(self, loop: Loop) -> None:
        """Tells the user and the trackers what is about to be trained."""
        accelerator = self.accelerator
        parameters = loop.task.model.num_parameters()
        trained_parameters = loop.task.model.num_parameters(only_trainable=True)
        size = f"{parameters:,} parameters"
        if trained_parameters < parameters:
            size += f" ({trained_parameters:,} trained)"
        logger.info("%s, %d process(es) on %s.", size, accelerator.num_processes, accelerator.device.type)
        if loop.progress.step:
            logger.info("Resuming from step %d.", loop.progress.step)
        # TensorBoard takes this name for a subfolder of the run, and Weights & Biases for a project.
        project_name = "logs" if self.recipe.report_to == "tensorboard" else "attractor"
        # TensorBoard takes no list for a setting.
        settings = {
            name: str(value) if isinstance(value, list) else value
            for name, value in resolved_fields(self.recipe).items()
        }
        accelerator.init_trackers(project_name, settings)

    def _take_steps(self, loop: Loop) -> dict[str, float]:
        """Runs the loop to its end, and returns the validation scores of the result.

        If a signal stops a run that ends with its best weights (`keeps_best`), the best model so far is saved first.
        Running out of memory raises with advice on what to change.
        """
        try:
            return loop.run()
        except TrainingInterrupted:
            if self.recipe.keeps_best and not self.folder.has_results:
                self._save_best_model_so_far(loop)
            raise
        except (MemoryError, RuntimeError) as error:
            if is_out_of_memory(error):
                error.add_note(_out_of_memory_advice(self.recipe))
            raise
        finally:
            loop.task.close()
            for tracker in self.accelerator.trackers:
                tracker.finish()

    def _save_best_model_so_far(self, loop: Loop) -> None:
        """Leaves a usable model in the folder of a stopped run. Without `results.json`, the run still resumes."""
        # A further stop signal is only noted here, so that it cannot cut the saving short.
        with caught_signals():
            # The latest weights may be the best, so they are validated too. The checkpoint was written without this
            # validation, so the resumed run goes on as an unbroken one would.
            loop.validator.validate()
            with loop.validator.final_weights():
                on_main_process(lambda: self._save_model_and_plot(loop.task))
        logger.info("The best model so far, from step %d, is in %s.", loop.validator.best.step, self.folder.path)

    def _save_finished_run(self, loop: Loop, scores: dict[str, float], revision: str | None) -> None:
        """Saves the model, and then the results, which mark the run as finished.

        Within `final_weights`, the model has the weights to save: the best ones with `keeps_best`, and else the last.
        """
        # The verdict says why the run counts as diverged, or is empty. A finished run comes here again if its model's
        # files were damaged and are being restored from a checkpoint. It then keeps the verdict that it had.
        earlier_verdict = on_main_process(lambda: self.folder.results().get("diverged"))
        verdict = earlier_verdict or loop.divergence(scores)
        extra_fields: dict[str, Any] = {
            "dataset_revision": revision,
            "diverged": verdict,
            **loop.task.extra_results(scores),
        }
        if self.recipe.keeps_best:
            extra_fields["best_step"] = loop.validator.best.step
        with loop.validator.final_weights():
            extra_fields["files"] = on_main_process(lambda: self._save_model_and_plot(loop.task))
            on_main_process(
                lambda: write_results(self.folder, self.recipe, loop.task, loop.progress, scores, extra_fields)
            )

    def _save_model_and_plot(self, task: Task) -> SavedFiles:
        """Saves the task's model and a plot of the run, and returns the model's files."""
        files = save_model(task, self.folder)
        try:
            plot_run(self.folder.path, self.folder.path / PLOT)
        except (ModuleNotFoundError, OSError) as error:
            logger.warning("The run has no plot. %s", error)
        return files

    def check_data_of_finished_run(self) -> None:
        """Refuses to call a run finished if the command now names other data than the run was trained on.

        The data is opened and compared with the hashes that the run recorded. Data that is gone gets only a warning,
        and so does data that an earlier release could read and this one cannot. Neither is excused if the data has
        moved, which means that the command gives it another name than the run did.
        """
        has_moved = on_main_process(lambda: self.folder.has_data_moved(self.recipe))
        is_pinned_to_a_commit = on_main_process(lambda: self.folder.dataset_revision(self.recipe)) is not None
        is_mixture = isinstance(self.recipe.data, tuple)  # Local files may stand beside its pinned data sets.
        if not has_moved and not is_mixture and (self.recipe.data in BUILT_IN_SOURCES or is_pinned_to_a_commit):
            return  # Such data cannot change.
        try:
            task = self._open_task(self.folder.path, dataset_revision_to_read(self.recipe, self.folder))
        except (FileNotFoundError, ValueError) as error:
            is_excused = isinstance(error, FileNotFoundError) or self.migration.may_read_other_documents
            if has_moved or not is_excused:
                raise
            logger.warning("Could not check that the run's data is unchanged. %s", error)
            return
        identity = on_main_process(lambda: DataIdentity(task.fingerprint, task.data_digest()))
        on_main_process(lambda: self.migration.check_data(self.recipe, task, identity))


def _out_of_memory_advice(recipe: Recipe) -> str:
    """Lists the ways to save memory that the recipe does not use yet."""
    remedies = ["a lower --per_device_train_batch_size"]
    if hasattr(recipe, "activation_checkpointing") and not recipe.activation_checkpointing:
        remedies.append("--activation_checkpointing")
    if not recipe.fsdp:
        remedies.append("--fsdp on several devices")
    return (
        f"Run the same command with {', or '.join(remedies)}. "
        "It resumes from the last checkpoint, with the same global batch."
    )
