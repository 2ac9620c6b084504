"""Measures how much of a solve a language model can do without.

The *backbone* is the Transformer that runs once, and its output is the *proposal*. A *solve* iterates from there to a
fixed point. A model has *internalized* its equilibrium if its loss after very few iterations is that of a whole solve.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from torch import nn
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from .model_properties import has_solver
from .perplexity import perplexity
from .processes import summed_over_processes

# These are the names of the further losses, each with its cap on the iterations. At 0, the proposal is decoded.
CAPPED_LOSSES = {"loss_at_0": 0, "loss_at_1": 1, "loss_at_2": 2}


def perplexity_with_capped_losses(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, documents: Iterable[str], **options: Any
) -> dict[str, float]:
    """Scores documents as `perplexity` does, and also with the solver capped at 0, 1 and 2 iterations.

    The documents are tokenized once, and a pretrained backbone runs once on each batch.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        documents: What to score, as in `perplexity`.
        **options: The other arguments of `perplexity`.

    Returns:
        The scores of `perplexity`. A model with an attractor also gets `loss_at_0`, `loss_at_1` and `loss_at_2`.

    Raises:
        ValueError: If `perplexity` raises it.
    """
    if not has_solver(model) or not model.config.num_attractor_layers:
        return perplexity(model, tokenizer, documents, **options)
    with _scoring_each_batch_again(model) as summed_losses:
        scores = perplexity(model, tokenizer, documents, **options)
    totals = summed_over_processes(summed_losses)
    return scores | {name: total / scores["tokens"] for name, total in totals.items()}


@contextmanager
def _scoring_each_batch_again(model: PreTrainedModel) -> Iterator[dict[str, float]]:
    """Repeats every call of the model within a `with` block at each cap, and gives the sums of those losses by name."""
    summed_losses = dict.fromkeys(CAPPED_LOSSES, 0.0)
    # Only a pretrained backbone is a module of its own. It is nearly all of its model's cost, so its output is reused.
    backbone = getattr(model.base_model, "backbone", None)
    backbone_outputs: list[Any] = []

    def keep_output(_backbone: nn.Module, _arguments: tuple[Any, ...], output: Any) -> None:
        """Keeps the backbone's latest output, and no other."""
        backbone_outputs[:] = [output]

    def score_again(_model: nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any], _output: Any) -> None:
        """Adds the losses of one batch. Calling `forward` itself keeps this hook from running again."""
        with ExitStack() as stack:
            if backbone is not None:
                stack.enter_context(patch.object(backbone, "forward", lambda *_, **__: backbone_outputs[0]))
            for name, cap in CAPPED_LOSSES.items():
                output = model.forward(*arguments, **keywords | {"solver_max_iter": cap})
                summed_losses[name] += output.loss.item()

    with ExitStack() as hooks:
        if backbone is not None:
            hooks.enter_context(backbone.register_forward_hook(keep_output))
        hooks.enter_context(model.register_forward_hook(score_again, with_kwargs=True))
        yield summed_losses
