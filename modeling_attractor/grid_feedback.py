"""Feeds a Sudoku model's own guesses back to it as clues, as a masked diffusion model is sampled.

Where the model cannot tell, a guess lets it go on. No rule of the puzzle is consulted and no guess is taken back: a
wrong one stays until the model restarts.
"""

import torch
from torch import Tensor


def guess_noise(generator: torch.Generator) -> Tensor:
    """(9, 9, 10) of Gumbel noise: for each cell, its turn to be guessed, and then a value for each digit."""
    return -torch.empty(9, 9, 10).exponential_(generator=generator).clamp_min(1e-20).log()


def with_guess(clues: Tensor, logits: Tensor, noise: Tensor, temperature: float) -> Tensor:
    """`clues` (batch, 9, 9) and one more: a random blank cell, with a digit drawn from the softmax of its logits."""
    noise, blank = noise.to(logits), clues == 0
    digits = 1 + (logits / temperature + noise)[..., 1:].argmax(-1)
    cell = torch.where(blank, noise[..., 0], -torch.inf).flatten(1).argmax(-1)
    chosen = torch.arange(81, device=clues.device).view(9, 9) == cell[:, None, None]
    return torch.where(chosen & blank, digits, clues)
