"""Shows how a model's belief about each sentence of a story of liars settles, iteration by iteration.

A story of liars reads "Ann lies. Bo says Ann lies. Does Bo tell the truth?" A model of the `liars` recipe has a head
that gives a *verdict* at the end of each sentence: whether its speaker is honest. The solver iterates the model's
hidden states towards a fixed point. Applying the head after every iteration shows the verdicts spread along the story.
"""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerFast

from modeling_attractor.losses import TOKEN_LABELS

from ..prompts import encode_prompt
from .figures import figure

_MAX_SENTENCES = 64
# The solve may take this many iterations for each sentence, if that is more than the model's own cap.
_ITERATIONS_PER_SENTENCE = 4
# The plot shows this many characters from the end of a sentence, and this many iterations after the last change.
_LABEL_CHARACTERS = 48
_ITERATIONS_AFTER_SETTLING = 3


class Beliefs(NamedTuple):
    """Holds what a model believes about a story at each iteration.

    Args:
        sentences: The story's sentences.
        honest: The probability that a sentence's speaker is honest, or that the answer to a question is yes. The shape
            is (sentences, iterations + 1), and the first column is from before the first iteration.
    """

    sentences: list[str]
    honest: Tensor

    @property
    def settled_at(self) -> list[int]:
        """Returns, for each sentence, the iteration from which its verdict no longer changes."""
        verdicts = self.honest > 0.5
        differs_from_last = verdicts != verdicts[:, -1:]
        # A verdict has settled one iteration after it last differs from its final value, or at 0 if it never does.
        next_iterations = torch.arange(1, verdicts.shape[1] + 1)
        return (differs_from_last * next_iterations).amax(dim=1).tolist()


@torch.no_grad()
def beliefs(model: Any, tokenizer: PreTrainedTokenizerFast, text: str) -> Beliefs:
    """Reads a model's verdict on each sentence after every iteration of one run of the solver.

    The whole story is solved at once here, whereas `generate` would solve it in blocks of tokens, one after another.

    Args:
        model: The included model `liars`, or one that was trained by that recipe.
        tokenizer: Its tokenizer.
        text: A story, in sentences that end in a full stop or a question mark.

    Returns:
        The sentences, and the model's belief about each at every iteration.

    Raises:
        ValueError: If the model has no head for verdicts, or the text has no sentence or more than 64.
    """
    # The head for verdicts belongs to the extra loss that trained it, and is stored under the name of that loss.
    heads = getattr(getattr(model, "model", None), "attractor_losses", {})
    if TOKEN_LABELS not in heads or model.config.num_labels != 2:
        raise ValueError("This model keeps no verdict on each sentence. Give `liars`, or a run of that recipe.")
    input_ids = encode_prompt(model, tokenizer, text)
    ids = input_ids[0].tolist()
    ends = [position for position, token in enumerate(ids) if tokenizer.decode([token]).rstrip().endswith((".", "?"))]
    if not 0 < len(ends) <= _MAX_SENTENCES:
        raise ValueError(f"Give 1 to {_MAX_SENTENCES} sentences that end in . or ?. This text has {len(ends)}.")

    max_iter = model.config.solver_max_iter
    if max_iter > 0:  # a cap of 0 asks for no solve, and stays
        max_iter = max(max_iter, _ITERATIONS_PER_SENTENCE * len(ends))
    output = model.model(
        input_ids, use_cache=False, output_solver_trace=True, solver_block_size=0, solver_max_iter=max_iter
    )
    # The iterates have the shape (iterations + 1, batch, length, width). Of the two labels, 1 means honest.
    probabilities = heads[TOKEN_LABELS].logits(output.solver_iterates[:, 0, ends]).softmax(-1)

    sentences = []
    start = 0
    for end in ends:
        words = tokenizer.decode(ids[start : end + 1]).split()
        sentences.append(" ".join(words))
        start = end + 1
    return Beliefs(sentences, honest=probabilities[..., 1].T.cpu())


def plot_beliefs(story: Beliefs, path: str | Path) -> None:
    """Draws beliefs as a heat map, with a row for each sentence and a column for each iteration.

    Args:
        story: The result of `beliefs`.
        path: The file to save the plot in.
    """
    num_rows = len(story.sentences)
    last_iteration = max(story.settled_at) + _ITERATIONS_AFTER_SETTLING
    labels = [sentence[-_LABEL_CHARACTERS:] for sentence in story.sentences]
    with figure(path, size=(8, 1.3 + 0.26 * num_rows)) as (axis,):
        image = axis.imshow(story.honest[:, : last_iteration + 1], cmap="RdBu", vmin=0, vmax=1, aspect="auto")
        axis.set_yticks(range(num_rows), labels, fontsize=9)
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.set(xlabel="iteration", title="Is the speaker honest?")
        axis.grid(False)
        colorbar = axis.figure.colorbar(image, ticks=[0, 0.5, 1])
        colorbar.set_ticklabels(["no", "unsure", "yes"])
