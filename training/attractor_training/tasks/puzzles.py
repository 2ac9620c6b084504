"""Defines the task of solving Sudokus and mazes, which is trained by deep supervision.

In deep supervision, a puzzle stays in the batch for several optimizer steps. Each step starts from the detached state
of the one before, and has its own loss. `puzzle_slots.py` keeps track of which puzzles are in the batch.

The model that is validated and saved is an exponential moving average of the trained weights.

A *slot* is one place in the batch, which is refilled when its puzzle is done. A puzzle's *latents* are the state that
it carries from step to step. A task gives the training loop its model, its batches and its loss, and a recipe holds the
settings of a run.
"""

import copy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from attractor_eval.processes import from_all_processes
from attractor_eval.puzzles.attempts import attempt, puzzle_report
from attractor_hub.loading import load_config, load_weights
from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig, AttractorGridProcessor

from ..loop.description import ModelDescription, SignTrained
from ..loop.sharding import full_tensor, load_full_weights
from ..loop.task import Batch, Task
from ..recipes.schema import GridRecipe
from .data_sources import DEFAULT_RULES, DataRules
from .flops import grid_flops
from .model_configs import config_from_recipe
from .puzzle_data import load_puzzle_data
from .puzzle_slots import PuzzleSlots

# These fields of a configuration shape or initialize the weights, so a run cannot change them in a saved model.
GRID_SHAPE_FIELDS = (
    "puzzle",
    "network",
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "num_hidden_layers",
    "separate_answer_network",
    "relaxation_channels",
    "attractor_output_scale",
    "num_answer_layers",
    "mixer_positions",
    "mixer_intermediate_size",
    "prefix_positions",
    "padding_token",
    "halting_input",
)
# A step logs the means of these statistics over its puzzles. The solver's are fields of the model's output.
# `solver_at_floor` marks a solve that rounding stopped short of the tolerance.
_SOLVER_STATISTICS = ("solver_iterations", "solver_residual", "solver_converged", "solver_at_floor")
_STATISTICS = ("accuracy", "cell_accuracy", *_SOLVER_STATISTICS)


class _Outcome(NamedTuple):
    """An outcome is what the forward pass of one micro-batch leaves for `finish_step`, with a row for each puzzle.

    Attributes:
        latents: The state that the model reached.
        halts: Whether the puzzle is done, and may leave the batch.
        logits: The logits of each cell.
    """

    latents: Tensor
    halts: Tensor
    logits: Tensor


class PuzzleTask(Task):
    """Trains a puzzle model. `Task` documents the methods.

    Args:
        recipe: The settings of the run.
        accelerator: The device and the processes of the run.
        checkpoint: The folder from which to load the model, or None for the recipe's own start.
        rules: How the data is read.

    Raises:
        ValueError: The recipe does not fit its model, its data or the number of processes.
    """

    item_name = "puzzles"

    def __init__(
        self, recipe: GridRecipe, accelerator: Accelerator, checkpoint: Path | None, rules: DataRules = DEFAULT_RULES
    ) -> None:
        self._recipe = recipe
        self._accelerator = accelerator
        config = load_config(str(checkpoint)) if checkpoint else grid_config(recipe)
        if recipe.batch_puzzles < accelerator.num_processes:
            raise ValueError(f"batch_puzzles must be at least the number of processes, {accelerator.num_processes}.")
        self._split, self._revision, self.validation_name = load_puzzle_data(recipe, config.puzzle, rules)
        self.fingerprint = self._split.fingerprint

        weights_source = str(checkpoint) if checkpoint else recipe.init_from
        if weights_source:
            self.model = load_weights(AttractorForGridReasoning, weights_source, config, dtype="float32")
        else:
            self.model = AttractorForGridReasoning(config)
        self._average = copy.deepcopy(self.model).eval().requires_grad_(False).to(accelerator.device)
        self._outcomes: list[_Outcome] = []

    def describe(self) -> ModelDescription:
        """Tells the training loop which parts the model has. All of its network is iterated, so no layer runs once."""
        network = self.model.attractor
        # The "relaxation" network has no stack of layers for the loop to compile.
        has_layers = self.model.config.network != "relaxation"
        # The prefix is a learned input at an extra position before the cells, which some networks have.
        prefix = getattr(network, "prefix", None)
        # With a rate of its own, the prefix is trained by the sign of its gradient.
        sign_trained = None
        if prefix is not None and self._recipe.prefix_learning_rate is not None:
            sign_trained = SignTrained(prefix, self._recipe.prefix_learning_rate)
        return ModelDescription(
            blocks=[*network.layers, *network.answer_layers] if has_layers else [],
            run_once=[],
            attractor=network,
            matrix_decay=self._recipe.attractor_weight_decay,
            flops=self.flops,
            sign_trained=sign_trained,
        )

    def start(self, states: list[Any] | None) -> None:
        """Fills the batch's slots, or restores them and the trained weights from `states`."""
        self._slots = PuzzleSlots(self._recipe, self._split.training)
        self._outcomes = []
        if states:
            saved_slots = {}
            for state in states:
                saved_slots.update(state["slots"])
            self._slots.restore(saved_slots, self._accelerator.device)
            # A checkpoint's model is the moving average, so the trained weights are stored here.
            load_full_weights(self.model, states[0]["weights"])

    def state(self) -> dict[str, Any]:
        """Returns this process's slots, and in the main process the trained weights."""
        weights = self.model.state_dict() if self._accelerator.is_main_process else {}
        return {"slots": self._slots.state(), "weights": {name: weight.cpu() for name, weight in weights.items()}}

    def next_batch(self) -> Batch:
        """Returns the puzzles in this process's slots, with the state that each has reached."""
        slots = self._slots
        # The slots are refilled in place, which must not change a batch that was handed out.
        pairs = slots.pairs.to(self._accelerator.device, copy=True)
        # A fresh puzzle has just entered its slot, so the model ignores the state that the slot's last puzzle left.
        is_fresh = (slots.ages == 0).to(self._accelerator.device)
        size = self._recipe.per_device_train_batch_size
        micro_batches = []
        for start in range(0, len(slots), size):
            rows = slice(start, start + size)
            state = None if slots.latents is None else slots.latents[rows]
            micro_batches.append(
                {"input_ids": pairs[rows, 0], "labels": pairs[rows, 1], "state": state, "fresh": is_fresh[rows]}
            )
        return Batch(micro_batches, items=len(slots), totals={})

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Returns the loss and the statistics, summed over the puzzles, and notes which puzzles are done."""
        # The model divides its loss by `num_items_in_batch`, so 1 leaves the sum.
        output = model(**micro_batch, num_items_in_batch=1)
        is_cell_right = (output.logits.argmax(-1) == micro_batch["labels"]).flatten(1)
        is_solved = is_cell_right.all(dim=1)
        # A puzzle that halts may leave the batch. Either the model's halting head decides that, or a right answer does.
        halts = output.halting_logits > 0 if self._recipe.halting == "head" else is_solved
        # A state that is not finite would never recover, so its puzzle leaves too.
        halts = halts | ~output.solver_residual.isfinite()
        self._outcomes.append(_Outcome(output.state, halts, output.logits.detach()))

        per_puzzle = {"accuracy": is_solved, "cell_accuracy": is_cell_right.float().mean(dim=1)}
        per_puzzle |= {name: output[name] for name in _SOLVER_STATISTICS}
        return output.loss, {name: values.sum(dtype=torch.float32) for name, values in per_puzzle.items()}

    @torch.no_grad()
    def finish_step(self, step: int) -> None:
        """Carries each puzzle's state over, refills the slots that are done, and updates the moving average."""
        outcomes = self._outcomes
        self._outcomes = []
        # Any rows past the slots come from micro-batches that a sharded run repeated to keep pace with other processes.
        slot_count = len(self._slots)
        self._slots.latents = torch.cat([outcome.latents for outcome in outcomes])[:slot_count]
        halts = torch.cat([outcome.halts for outcome in outcomes])[:slot_count]

        # A model that guesses fills one blank cell of each Sudoku after a step, and takes it for a clue from then on.
        guess_temperature = self.model.config.guess_temperature
        if guess_temperature:
            logits = torch.cat([outcome.logits for outcome in outcomes])[:slot_count]
            self._slots.add_guesses(logits.cpu(), guess_temperature, step)
        self._slots.advance(halts.cpu())
        self._update_average(step)

    def _update_average(self, step: int) -> None:
        """Moves the moving average towards the trained weights."""
        decay = self._recipe.ema_decay
        if self._recipe.ema_warmup:
            # The average forgets faster at first, or a short run would save mostly its initial weights.
            decay = min(decay, step / (step + 9))
        for average, weight in zip(self._average.parameters(), self.model.parameters(), strict=True):
            average.lerp_(full_tensor(weight), 1 - decay)

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        """Returns the accuracies and the solver's statistics, as means over the step's puzzles."""
        return {name: totals[name] / totals["items"] for name in _STATISTICS}

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        """Returns the FLOPs for one puzzle in one step. Its attention has no mask, so `masked_too` is unused."""
        cells = self._split.training[0, 0].numel()
        return grid_flops(self.model, cells, metrics["solver_iterations"])

    def validate(self) -> dict[str, float]:
        """Lets the moving average solve the validation puzzles from scratch, and returns its scores."""
        questions, answers = self._split.validation.long().unbind(1)
        attempts = attempt(self._average, list(questions), self._recipe.per_device_train_batch_size)
        report = puzzle_report(attempts, list(answers), self.model.config.puzzle)
        return {name: value for name, value in report.items() if isinstance(value, int | float)}

    def trained_weights(self) -> dict[str, Tensor]:
        """Returns the weights of the moving average, which is the model that is validated and saved."""
        return dict(self._average.named_parameters())

    def save(self, folder: Path) -> None:
        """Writes the moving average and the puzzles' processor into `folder`."""
        self._average.save_pretrained(folder)
        AttractorGridProcessor(self.model.config.puzzle).save_pretrained(folder)

    def extra_results(self, scores: dict[str, float]) -> dict[str, Any]:
        """Returns, for the run's results, the data's commit on the Hub and the number of distinct puzzles trained on.

        A Sudoku that augmentation has permuted does not count as a new puzzle.
        """
        seen = set().union(*from_all_processes(self._slots.puzzles_seen()))
        return {"distinct_puzzles": len(seen), "dataset_revision": self._revision}


def grid_config(recipe: GridRecipe) -> AttractorGridConfig:
    """Works out the configuration of a puzzle run's model, and checks the recipe against it.

    Args:
        recipe: The settings of the run.

    Returns:
        The configuration.

    Raises:
        ValueError: The recipe cannot train this model.
    """
    config = config_from_recipe(recipe, GRID_SHAPE_FIELDS)
    if recipe.augment and config.puzzle == "maze":
        raise ValueError("A maze's answer follows one rule for ties, which turning would break. Set augment to false.")
    if recipe.halting == "head" and not config.halting_weight:
        raise ValueError("With halting_weight=0 the halting head never learns. Raise it, or set halting to answer.")
    if recipe.prefix_learning_rate is not None and not config.prefix_positions:
        raise ValueError("This model has no prefix_positions for that rate. Pass --prefix_learning_rate none.")
    config.check_budget()  # Otherwise only validation would find a fault here, after the last step.
    return config
