"""Training refuses a user's block or solver through which a token sees later ones, whatever the training loop."""

import pytest
import torch
from torch import nn

from backbones import tiny_backbone
from helpers import SMALL_RUN, flags, random_model
from modeling_attractor import AttractorForCausalLM, AttractorLayer, register_block

IDS = torch.arange(3, 13)[None]
MIXERS = {
    "next token": lambda hidden: hidden.roll(-1, 1),
    "mean of the row": lambda hidden: hidden.mean(1, keepdim=True),
    "centred window": lambda hidden: nn.functional.avg_pool1d(hidden.mT, 3, 1, 1).mT,
}


def register(name, mix):
    @register_block(name)
    class Mixing(AttractorLayer):
        """The mixed tokens pass only through an output projection, which is zero at first on a backbone."""

        def forward(self, hidden, context):
            return super().forward(hidden, context) + self.mlp(mix(hidden))

    return name


@pytest.mark.parametrize("name", MIXERS)
def test_a_block_that_looks_ahead_is_refused_even_while_zero_weights_hide_it(name):
    model = AttractorForCausalLM.from_backbone(tiny_backbone("llama"), attractor_block=register(name, MIXERS[name]))
    with pytest.raises(ValueError, match=f"{name}.*a token sees later ones"):
        model.train()(IDS, labels=IDS)


def test_a_solver_that_mixes_the_sequence_is_refused():
    with pytest.raises(ValueError, match="a token sees later ones"):
        random_model().train()(IDS, labels=IDS, solver=lambda point, image, step: image - step.mean(1, keepdim=True))


def test_a_causal_block_with_dropout_passes_and_the_check_leaves_no_trace():
    name = register("running sum", lambda hidden: nn.functional.dropout(hidden.cumsum(1), 0.3))
    model = random_model(attractor_block=name, solver_max_iter=3).train()
    losses = []
    for _ in range(2):  # Only the first call checks.
        torch.manual_seed(0)
        losses.append(model(IDS, labels=IDS).loss)
    assert losses[0] == losses[1]


def test_the_command_refuses_it_before_the_first_step(attractor, corpus_file, tmp_path):
    fields = SMALL_RUN | {"data": corpus_file, "attractor_block": register("peek", MIXERS["next token"])}
    done = attractor("train", "bytes", *flags(fields), "--output_dir", tmp_path / "run")
    assert done.status == 1 and "a token sees later ones" in done.err
    assert not (tmp_path / "run/model.safetensors").exists()
