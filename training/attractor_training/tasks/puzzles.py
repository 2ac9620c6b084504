"""Deep supervision: a puzzle keeps its slot in the batch, and its state, over several optimizer steps."""

import copy
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from attractor_data.puzzles.generators import shuffled_sudoku
from attractor_data.text.split import shuffled
from attractor_eval.processes import from_all_processes, own_share
from attractor_eval.puzzles.attempts import attempt, puzzle_report
from attractor_hub.loading import load_config, load_weights
from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig, AttractorGridProcessor
from modeling_attractor.grid_solving import guess_noise, with_guess

from ..loop.description import ModelDescription
from ..loop.sharding import load_whole_weights, whole
from ..loop.task import Batch, Task, configured
from ..recipes.schema import GridRecipe
from .flops import grid_flops
from .puzzle_data import load_puzzle_data

GRID_SHAPE_FIELDS = (
    *("puzzle", "network", "hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers"),
    *("separate_answer_network", "relaxation_channels", "attractor_output_scale", "num_answer_layers"),
    *("mixer_positions", "mixer_intermediate_size", "prefix_positions", "padding_token", "halting_input"),
)
_STATISTICS = (
    "accuracy",
    "cell_accuracy",
    "solver_iterations",
    "solver_residual",
    "solver_converged",
    "solver_at_floor",
)


def grid_config(recipe: GridRecipe) -> AttractorGridConfig:
    config = configured(recipe, GRID_SHAPE_FIELDS)
    if recipe.augment and config.puzzle == "maze":
        raise ValueError("A maze's answer follows one rule for ties, which turning would break. Set augment to false.")
    if recipe.halting == "head" and not config.halting_weight:
        raise ValueError("With halting_weight=0 the halting head never learns. Raise it, or set halting to answer.")
    if recipe.prefix_learning_rate is not None and not config.prefix_positions:
        raise ValueError("This model has no prefix_positions for that rate. Pass --prefix_learning_rate none.")
    config.check_budget()  # or validation would find it, after the last step
    return config


class PuzzleTask(Task):
    """What a slot holds depends on the seed and on how often it was filled, not on the number of processes."""

    item_name = "puzzles"

    def __init__(
        self, recipe: GridRecipe, accelerator: Accelerator, checkpoint: Path | None, reader_version: int
    ) -> None:
        self._recipe, self._accelerator = recipe, accelerator
        config = load_config(str(checkpoint)) if checkpoint else grid_config(recipe)
        if recipe.batch_puzzles < accelerator.num_processes:
            raise ValueError(f"batch_puzzles must be at least the number of processes, {accelerator.num_processes}.")
        self._split, self._revision, self.validation_name = load_puzzle_data(recipe, config.puzzle, reader_version)
        self.fingerprint = self._split.fingerprint
        if source := str(checkpoint) if checkpoint else recipe.init_from:
            self.model = load_weights(AttractorForGridReasoning, source, config, dtype="float32")
        else:
            self.model = AttractorForGridReasoning(config)
        self._average = copy.deepcopy(self.model).eval().requires_grad_(False).to(accelerator.device)
        self._slots = own_share(range(recipe.batch_puzzles))
        self._epoch_order = lru_cache(maxsize=64)(lambda epoch: shuffled(len(self._split.training), recipe.seed, epoch))

    def describe(self) -> ModelDescription:
        """All of the network is the attractor, so no block runs once."""
        network = self.model.attractor
        blocks = [] if self.model.config.network == "relaxation" else [*network.layers, *network.answer_layers]
        prefix, rate = getattr(network, "prefix", None), self._recipe.prefix_learning_rate
        by_sign = None if prefix is None or rate is None else (prefix, rate)
        return ModelDescription(blocks, [], network, self._recipe.attractor_weight_decay, self.flops, by_sign=by_sign)

    def start(self, states: list[Any] | None) -> None:
        saved = {slot: held for state in states or [] for slot, held in state["slots"].items()}
        self._fills = [saved[slot]["fills"] if saved else 0 for slot in self._slots]
        self._ages = torch.tensor([saved[slot]["age"] if saved else 0 for slot in self._slots])
        drawn = [self._draw(index) for index in range(len(self._slots))]
        self._pairs = torch.stack([pair for pair, _ in drawn])
        self._least_steps = torch.tensor([least for _, least in drawn])
        self._latents: Tensor | None = None
        self._results: list[tuple[Tensor, ...]] = []
        if states:
            self._latents = torch.stack([saved[slot]["latents"] for slot in self._slots]).to(self._accelerator.device)
            for index, slot in enumerate(self._slots):
                self._pairs[index, 0] = saved[slot].get("clues", self._pairs[index, 0])
            load_whole_weights(self.model, states[0]["weights"])  # the checkpoint's model is the average

    def _row(self, turn: int) -> int:
        epoch, position = divmod(turn, len(self._split.training))
        return int(self._epoch_order(epoch)[position])

    def _draw(self, index: int) -> tuple[Tensor, int]:
        """A slot's question and answer, and the fewest steps that it must stay."""
        recipe = self._recipe
        turn = self._slots[index] + self._fills[index] * recipe.batch_puzzles
        pair = self._split.training[self._row(turn)].long()
        generator = torch.Generator().manual_seed(hash((recipe.seed, turn)))
        explores, share = torch.rand(2, generator=generator).tolist()
        least = 2 + int(share * (recipe.supervision_steps - 1)) if explores < recipe.halting_exploration else 1
        return shuffled_sudoku(pair, generator) if recipe.augment else pair, least

    def state(self) -> dict[str, Any]:
        assert self._latents is not None
        held = zip(self._slots, self._fills, self._ages.tolist(), self._latents.cpu(), self._pairs[:, 0], strict=True)
        slots = {
            slot: {"fills": fills, "age": age, "latents": latents.clone(), "clues": clues.clone()}
            for slot, fills, age, latents, clues in held
        }
        weights = self.model.state_dict() if self._accelerator.is_main_process else {}
        return {"slots": slots, "weights": {name: weight.cpu() for name, weight in weights.items()}}

    def next_batch(self) -> Batch:
        pairs, fresh = (
            self._pairs.to(self._accelerator.device, copy=True),
            (self._ages == 0).to(self._accelerator.device),
        )
        size = self._recipe.per_device_train_batch_size
        micro_batches = [
            {
                "input_ids": pairs[rows, 0],
                "labels": pairs[rows, 1],
                "state": None if self._latents is None else self._latents[rows],
                "fresh": fresh[rows],
            }
            for rows in (slice(first, first + size) for first in range(0, len(pairs), size))
        ]
        return Batch(micro_batches, len(pairs), {})

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        output = model(**micro_batch, num_items_in_batch=1)
        right = (output.logits.argmax(-1) == micro_batch["labels"]).flatten(1)
        halts = output.halting_logits > 0 if self._recipe.halting == "head" else right.all(dim=1)
        self._results.append((output.state, halts | ~output.solver_residual.isfinite(), output.logits.detach()))
        each = {"accuracy": right.all(dim=1), "cell_accuracy": right.float().mean(dim=1), **output}
        return output.loss, {name: each[name].sum(dtype=torch.float32) for name in _STATISTICS}

    @torch.no_grad()
    def finish_step(self, step: int) -> None:
        # Any results past the slots are from passes that only kept other processes company.
        self._latents, halts, logits = (
            torch.cat(part)[: len(self._slots)] for part in zip(*self._results, strict=True)
        )
        self._results = []
        if self.model.config.guess_temperature:
            self._guess(logits.cpu()[..., :10], step)
        self._ages += 1
        leaves = (halts.cpu() & (self._ages >= self._least_steps)) | (self._ages >= self._recipe.supervision_steps)
        for index in leaves.nonzero()[:, 0].tolist():
            self._fills[index] += 1
            self._ages[index] = 0
            self._pairs[index], self._least_steps[index] = self._draw(index)
        # The average forgets faster at first, or a short run would save mostly its initial weights.
        decay = min(self._recipe.ema_decay, step / (step + 9) if self._recipe.ema_warmup else 1)
        for average, weight in zip(self._average.parameters(), self.model.parameters(), strict=True):
            average.lerp_(whole(weight), 1 - decay)

    def _guess(self, logits: Tensor, step: int) -> None:
        """Each puzzle gains the model's guess, as in `solve`. Most wrong ones are corrected: they teach no digits."""
        generators = [torch.Generator().manual_seed(hash((self._recipe.seed, slot, step))) for slot in self._slots]
        noise = torch.stack([guess_noise(generator) for generator in generators])
        stands = torch.stack([torch.rand(1, 1, generator=one) for one in generators]) < self._recipe.wrong_guesses
        clues, answers = self._pairs.unbind(1)
        guessed = with_guess(clues, logits, noise, self.model.config.guess_temperature)
        self._pairs[:, 0] = torch.where((guessed != clues) & ~stands, answers, guessed)

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        return {name: totals[name] / totals["items"] for name in _STATISTICS}

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        return grid_flops(self.model, self._split.training[0, 0].numel(), metrics["solver_iterations"])

    def validate(self) -> dict[str, float]:
        questions, answers = (list(part) for part in self._split.validation.long().unbind(1))
        attempts = attempt(self._average, questions, self._recipe.per_device_train_batch_size)
        report = puzzle_report(attempts, answers, self.model.config.puzzle)
        return {name: value for name, value in report.items() if isinstance(value, int | float)}

    def trained_weights(self) -> dict[str, Tensor]:
        """The model that is validated and saved is the moving average."""
        return dict(self._average.named_parameters())

    def facts(self) -> dict[str, Any]:
        """A puzzle that was drawn after the last step was not seen. A permuted copy is no new one."""
        seen: set[int] = set()
        drawn = [fills + (age > 0) for fills, age in zip(self._fills, self._ages.tolist(), strict=True)]
        for fill in range(max(drawn)):
            turns = (
                slot + fill * self._recipe.batch_puzzles
                for slot, count in zip(self._slots, drawn, strict=True)
                if fill < count
            )
            seen.update(map(self._row, turns))
            if len(seen) == len(self._split.training):
                break
        return {"distinct_puzzles": len(set().union(*from_all_processes(seen))), "dataset_revision": self._revision}

    def save(self, folder: Path) -> None:
        self._average.save_pretrained(folder)
        AttractorGridProcessor(self.model.config.puzzle).save_pretrained(folder)
