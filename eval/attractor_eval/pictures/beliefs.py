"""How a model's belief about each sentence of a story settles, pass by pass."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerFast

from modeling_attractor.losses import TOKEN_LABELS

from ..sampling import encode_prompt
from .figures import figure

MOST_SENTENCES = 64
_LABEL_WIDTH = 48


class Beliefs(NamedTuple):
    sentences: list[str]
    honest: Tensor  # (sentences, passes + 1): the chance that the speaker is honest, or that the answer is yes

    @property
    def settled_at(self) -> list[int]:
        """The pass from which each verdict stays."""
        differs = (self.honest > 0.5) != (self.honest[:, -1:] > 0.5)
        return (differs * torch.arange(1, differs.shape[1] + 1)).amax(dim=1).tolist()


@torch.no_grad()
def beliefs(model: Any, tokenizer: PreTrainedTokenizerFast, text: str) -> Beliefs:
    """The whole story is solved at once, where `generate` would take it block by block."""
    heads = getattr(getattr(model, "model", None), "attractor_losses", {})
    if TOKEN_LABELS not in heads or model.config.num_labels != 2:
        raise ValueError("This model keeps no verdict on each sentence. Give `liars`, or a run of that recipe.")
    ids = encode_prompt(model, tokenizer, text)
    ends = [at for at, token in enumerate(ids[0].tolist()) if tokenizer.decode([token]).rstrip().endswith((".", "?"))]
    if not 0 < len(ends) <= MOST_SENTENCES:
        raise ValueError(f"Give 1 to {MOST_SENTENCES} sentences that end in . or ?. This text has {len(ends)}.")
    passes = min(model.config.solver_max_iter, 1) and max(model.config.solver_max_iter, 4 * len(ends))
    solve = {"solver_block_size": 0, "solver_max_iter": passes}
    iterates = model.model(ids, use_cache=False, output_solver_trace=True, **solve).solver_iterates[:, 0, ends]
    spans = zip([-1, *ends], ends, strict=False)
    sentences = [" ".join(tokenizer.decode(ids[0, before + 1 : end + 1]).split()) for before, end in spans]
    return Beliefs(sentences, heads[TOKEN_LABELS].logits(iterates).softmax(-1)[..., 1].T.cpu())


def plot_beliefs(found: Beliefs, path: str | Path) -> None:
    rows = len(found.sentences)
    with figure(path, size=(8, 1.3 + 0.26 * rows)) as (axis,):
        image = axis.imshow(found.honest[:, : max(found.settled_at) + 4], cmap="RdBu", vmin=0, vmax=1, aspect="auto")
        axis.set_yticks(range(rows), [sentence[-_LABEL_WIDTH:] for sentence in found.sentences], fontsize=9)
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.set(xlabel="pass", title="Is the speaker honest?")
        axis.grid(False)
        axis.figure.colorbar(image, ticks=[0, 0.5, 1]).set_ticklabels(["no", "unsure", "yes"])
