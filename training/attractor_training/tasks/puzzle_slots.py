"""Keeps track of the puzzles that are in the batch during deep supervision.

The global batch has `batch_puzzles` slots, which the processes share. A puzzle stays in its slot for several steps,
and the model goes on from the state that it reached in the step before. When the puzzle leaves, the slot is filled
with the next one. What a slot holds depends on the seed and on how often it was filled, and not on the number of
processes.

A puzzle *halts* when it is solved, or when the model's halting head says so. It leaves when it halts, or at the latest
after the recipe's `supervision_steps`. A recipe holds the settings of a run. In the methods, `slot` is a slot's number
in the global batch, and `index` is its position among the slots of this process.
"""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from attractor_data.puzzles.generators import shuffled_sudoku
from attractor_data.text.shuffling import seeded_permutation
from attractor_eval.processes import process_share
from modeling_attractor.grid_solving import guess_noise, with_guess

from ..recipes.schema import GridRecipe

# The tokens of a Sudoku are the blank and the nine digits.
_SUDOKU_TOKENS = 10


class PuzzleSlots:
    """This class holds one process's slots of the batch. Each starts out filled with its first puzzle.

    Args:
        recipe: The settings of the run.
        training_puzzles: The questions with their answers, of shape `(count, 2, height, width)`.

    Attributes:
        pairs: Each slot's question and answer, of shape `(slots, 2, height, width)`.
        ages: The number of steps that each slot's puzzle has been trained on, of shape `(slots,)`.
        latents: The state that the model reached for each slot in the last step, or None before the first step. The
            model ignores the state of a slot whose age is 0.
    """

    def __init__(self, recipe: GridRecipe, training_puzzles: Tensor) -> None:
        self._recipe = recipe
        self._training_puzzles = training_puzzles
        self._epoch_order = lru_cache(maxsize=64)(
            lambda epoch: seeded_permutation(len(training_puzzles), recipe.seed, epoch)
        )
        self._slot_numbers = process_share(range(recipe.batch_puzzles))
        slot_count = len(self._slot_numbers)

        # For each slot, these count the puzzles that have left it, and give the fewest steps that its puzzle must stay.
        self._refills = [0] * slot_count
        self._least_steps = torch.zeros(slot_count, dtype=torch.long)
        self.pairs = torch.zeros((slot_count, *training_puzzles.shape[1:]), dtype=torch.long)
        self.ages = torch.zeros(slot_count, dtype=torch.long)
        self.latents: Tensor | None = None
        for index in range(slot_count):
            self._fill(index)

    def __len__(self) -> int:
        """Returns the number of this process's slots."""
        return len(self._slot_numbers)

    def state(self) -> dict[int, dict[str, Any]]:
        """Returns what a checkpoint stores of each slot, by the slot's number in the global batch."""
        assert self.latents is not None
        latents = self.latents.cpu()
        return {
            slot: {
                "fills": self._refills[index],
                "age": int(self.ages[index]),
                # A view would be saved with all the memory that it lies in.
                "latents": latents[index].clone(),
                "clues": self.pairs[index, 0].clone(),
            }
            for index, slot in enumerate(self._slot_numbers)
        }

    def restore(self, saved_slots: dict[int, dict[str, Any]], device: torch.device) -> None:
        """Puts the slots back as they were.

        Args:
            saved_slots: What `state` returned in all the processes of the stopped run, merged.
            device: The device for the latents.
        """
        for index, slot in enumerate(self._slot_numbers):
            saved = saved_slots[slot]
            self._refills[index] = saved["fills"]
            self.ages[index] = saved["age"]
            self._fill(index)
            # The saved clues include any guesses that the puzzle has gained.
            self.pairs[index, 0] = saved.get("clues", self.pairs[index, 0])
        self.latents = torch.stack([saved_slots[slot]["latents"] for slot in self._slot_numbers]).to(device)

    def add_guesses(self, logits: Tensor, temperature: float, step: int) -> None:
        """Fills one blank cell of each Sudoku with the model's guess, as the model's `solve` does.

        A wrong guess is replaced by the right digit, because a puzzle without a solution teaches no digits. Only the
        share of guesses that the recipe's `wrong_guesses` gives is left uncorrected.

        A model that guesses fixes one more digit after each step, and takes it for a clue from then on. Doing so in
        training shows it the grids that it will meet when it solves.

        Args:
            logits: The model's logits on the CPU, of shape `(slots, 9, 9, vocab_size)`.
            temperature: The temperature at which a digit is drawn.
            step: The number of steps done, which seeds the draws together with the run's seed and the slot.
        """
        seed = self._recipe.seed
        generators = [torch.Generator().manual_seed(hash((seed, slot, step))) for slot in self._slot_numbers]
        noise = torch.stack([guess_noise(generator) for generator in generators])
        chances = torch.stack([torch.rand(1, 1, generator=generator) for generator in generators])
        stays_uncorrected = chances < self._recipe.wrong_guesses

        clues, answers = self.pairs.unbind(1)
        guessed = with_guess(clues, logits[..., :_SUDOKU_TOKENS], noise, temperature)
        is_corrected = (guessed != clues) & ~stays_uncorrected
        self.pairs[:, 0] = torch.where(is_corrected, answers, guessed)

    def advance(self, halts: Tensor) -> None:
        """Counts one step, and refills the slots whose puzzles are done or have had all their `supervision_steps`.

        Args:
            halts: Whether each slot's puzzle is done, on the CPU and of shape `(slots,)`.
        """
        self.ages += 1
        leaves_early = halts & (self.ages >= self._least_steps)
        leaves = leaves_early | (self.ages >= self._recipe.supervision_steps)
        for index in leaves.nonzero()[:, 0].tolist():
            self._refills[index] += 1
            self.ages[index] = 0
            self._fill(index)

    def puzzles_seen(self) -> set[int]:
        """Returns the numbers of the training puzzles that these slots have been trained on.

        The numbers are indices into the training puzzles. They are worked out again from the counts of refills, so a
        checkpoint need not store them.
        """
        # A puzzle that was drawn after the last step has not been seen.
        has_been_trained = (self.ages > 0).tolist()
        fill_counts = [refills + int(trained) for refills, trained in zip(self._refills, has_been_trained, strict=True)]
        seen: set[int] = set()
        for refill in range(max(fill_counts)):
            for index, fill_count in enumerate(fill_counts):
                if refill < fill_count:
                    seen.add(self._puzzle_number(self._turn(index, refill)))
            if len(seen) == len(self._training_puzzles):
                break
        return seen

    def _fill(self, index: int) -> None:
        """Draws the puzzle of a slot, and the fewest steps for which it must stay.

        With the recipe's `augment`, a Sudoku is permuted into an equivalent one. The draws depend only on the seed and
        on the slot's refills, so `restore` gets the same puzzle by filling the slot again.
        """
        recipe = self._recipe
        turn = self._turn(index, self._refills[index])
        pair = self._training_puzzles[self._puzzle_number(turn)].long()
        generator = torch.Generator().manual_seed(hash((recipe.seed, turn)))
        exploration_draw, duration_draw = torch.rand(2, generator=generator).tolist()
        self.pairs[index] = shuffled_sudoku(pair, generator) if recipe.augment else pair

        # Some puzzles stay for a random time even if they halt, so that the model also learns from later steps.
        if exploration_draw < recipe.halting_exploration:
            # This is uniform from 2 to `supervision_steps`.
            self._least_steps[index] = 2 + int(duration_draw * (recipe.supervision_steps - 1))
        else:
            self._least_steps[index] = 1

    def _turn(self, index: int, refills: int) -> int:
        """Returns the place of a slot's puzzle, after so many refills, in the endless sequence of shuffled epochs."""
        return self._slot_numbers[index] + refills * self._recipe.batch_puzzles

    def _puzzle_number(self, turn: int) -> int:
        """Returns the index of the training puzzle at the place `turn` in the endless sequence of shuffled epochs."""
        epoch, position = divmod(turn, len(self._training_puzzles))
        return int(self._epoch_order(epoch)[position])
