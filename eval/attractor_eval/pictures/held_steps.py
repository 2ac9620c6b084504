"""Shows the step that a model holds after each sentence of a question, iteration by iteration.

A model that was trained on worked examples holds a *step* after each sentence: a few words that say what is known
there. The solver rewrites all steps in every iteration, until none changes. The included model `liars` holds only a
verdict, "honest" or "liar", which is shown as its step.
"""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerFast

from attractor_data.worked.liars import ANSWERS, VERDICTS
from modeling_attractor.configuration_attractor_graft import StepsConfig
from modeling_attractor.losses import TOKEN_LABELS

from ..prompts import encode_prompt
from ..steps import step_text
from .figures import figure

logger = logging.getLogger(__name__)

# The whole text is solved at once here, at a cost that grows with the cube of its length.
_MAX_TOKENS = 1024
# An iteration settles at least one token of a step, and a trained model's steps are not twice as long as its text.
_ITERATIONS_PER_TOKEN = 2
# A model of verdicts may take this many iterations for each sentence, if that is more than its own cap.
_ITERATIONS_PER_VERDICT = 4
# The plot shows this many characters from the end of a sentence, and this many iterations after the last change.
_LABEL_CHARACTERS = 48
_ITERATIONS_AFTER_SETTLING = 2


class HeldStep(NamedTuple):
    """Holds what a model made of one sentence.

    Args:
        sentence: The sentence.
        by_iteration: The step before the first iteration, and after each one. An empty string means no step.
    """

    sentence: str
    by_iteration: list[str]

    @property
    def changes(self) -> dict[int, str]:
        """Returns the step after each iteration that changed it, by the iteration's number."""
        steps = self.by_iteration
        return {number: steps[number] for number in range(1, len(steps)) if steps[number] != steps[number - 1]}

    @property
    def settled_at(self) -> int:
        """Returns the iteration from which the step no longer changes."""
        return max(self.changes, default=0)


@torch.no_grad()
def held_steps(model: Any, tokenizer: PreTrainedTokenizerFast, text: str) -> list[HeldStep]:
    """Reads a model's step for each sentence, after every iteration of one solve.

    The whole text is solved at once. `generate` solves it in blocks of tokens, which reaches the same steps sooner.

    Args:
        model: A model that was trained on worked examples, or the included model `liars`.
        tokenizer: Its tokenizer.
        text: A question.

    Returns:
        An entry for each sentence. A sentence is also cut wherever the model ends up holding a step.

    Raises:
        ValueError: If the model holds no steps, or the text is empty or has more than 1,024 tokens.
    """
    heads = getattr(getattr(model, "model", None), "attractor_losses", {})
    has_verdicts = TOKEN_LABELS in heads and model.config.num_labels == len(VERDICTS)
    if not has_verdicts and not isinstance(model.config, StepsConfig):
        raise ValueError("This model holds no steps. Give `liars`, or a run of the recipe worked-examples.")
    input_ids = encode_prompt(model, tokenizer, text.strip())
    ids = input_ids[0].tolist()
    if len(ids) > _MAX_TOKENS:
        raise ValueError(f"Give a text of at most {_MAX_TOKENS:,} tokens. This one has {len(ids):,}.")

    token_texts = [str(tokenizer.decode([token])).rstrip() for token in ids]
    ends = {position for position, token_text in enumerate(token_texts) if token_text.endswith((".", "?", "!"))}
    ends.add(len(ids) - 1)
    if has_verdicts:
        histories = _verdicts(model, input_ids, {end: token_texts[end].endswith("?") for end in ends})
    else:
        histories = _written_steps(model, tokenizer, input_ids, ends)

    held = []
    start = 0
    for end in sorted(histories):
        words = str(tokenizer.decode(ids[start : end + 1], skip_special_tokens=True)).split()
        held.append(HeldStep(" ".join(words), histories[end]))
        start = end + 1
    return held


def _written_steps(model: Any, tokenizer: Any, input_ids: Tensor, ends: set[int]) -> dict[int, list[str]]:
    """Returns a steps model's step in each iteration, at the positions `ends` and wherever else it holds one."""
    config = model.config
    max_iter = _ITERATIONS_PER_TOKEN * input_ids.shape[1] + config.step_slots
    settings = config.solver_settings(solver_max_iter=max_iter)
    solution = model.model.attractor(model.get_input_embeddings(), input_ids, None, settings, trace=True)
    if not solution.converged.all():
        logger.warning("The steps were still changing after %d iterations, so the last ones are not final.", max_iter)
    iterates = solution.iterates[:, 0].long()
    holders = (iterates[-1, :, 0] >= 0).nonzero()[:, 0].tolist()
    return {end: [step_text(tokenizer, slots) for slots in iterates[:, end].tolist()] for end in {*ends, *holders}}


def _verdicts(model: Any, input_ids: Tensor, is_question: dict[int, bool]) -> dict[int, list[str]]:
    """Returns a model's verdict in each iteration, at each end of a sentence. At a question it is Yes or No."""
    max_iter = max(model.config.solver_max_iter, _ITERATIONS_PER_VERDICT * len(is_question))
    output = model.model(
        input_ids, use_cache=False, output_solver_trace=True, solver_block_size=0, solver_max_iter=max_iter
    )
    # The head for verdicts belongs to the extra loss that trained it, and is stored under the name of that loss.
    labels = model.model.attractor_losses[TOKEN_LABELS].logits(output.solver_iterates[:, 0]).argmax(-1)
    histories = {}
    for end, asks in is_question.items():
        words = ANSWERS if asks else VERDICTS
        histories[end] = [words[label] for label in labels[:, end].tolist()]
    return histories


def plot_held_steps(held: list[HeldStep], path: str | Path) -> None:
    """Draws when each step is already the final one, with a row for each sentence and a column for each iteration.

    Args:
        held: The result of `held_steps`.
        path: The file to save the plot in.
    """
    num_columns = max(step.settled_at for step in held) + _ITERATIONS_AFTER_SETTLING + 1
    is_final = []
    for step in held:
        final = step.by_iteration[-1]
        padded = step.by_iteration + [final] * num_columns
        is_final.append([float(text == final) for text in padded[:num_columns]])

    rows = range(len(held))
    with figure(path, size=(9, 1.3 + 0.26 * len(held))) as (axis,):
        axis.imshow(is_final, cmap="Blues", vmin=-0.1, vmax=1.4, aspect="auto")
        axis.set_yticks(rows, [step.sentence[-_LABEL_CHARACTERS:] for step in held], fontsize=9)
        axis.secondary_yaxis("right").set_ticks(rows, [step.by_iteration[-1] for step in held], fontsize=9)
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.set(xlabel="iteration", title="Dark: the model holds its final step")
        axis.grid(False)
