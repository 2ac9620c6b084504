"""Shows how to replace the block that the attractor iterates with one of your own.

    python examples/own_block.py runs/parallel
    attractor generate runs/parallel "The for statement" --extension examples/own_block.py

The first command trains a tiny model with the block for a few steps, loads it again, and generates with it. A saved
model stores the block's name and not its code, so any other program must import this file before it loads the model.
The flag `--extension` does that.

A *block* is one layer of the *attractor*, the small network that the model applies to its own output again and again
until that output stops changing.
"""

import argparse
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from attractor_hub import load_language_model
from attractor_training import load_recipe
from attractor_training.train import train
from modeling_attractor import AttractorAttention, AttractorConfig, register_block


@register_block("parallel")
class ParallelBlock(nn.Module):
    """This block runs attention and a SwiGLU side by side, behind a single norm.

    Args:
        config: The configuration of the model.
        layer_idx: The index of the layer, which tells the attention its slot in the cache.
    """

    def __init__(self, config: AttractorConfig, layer_idx: int) -> None:
        super().__init__()
        width = config.hidden_size
        self.norm = nn.RMSNorm(width)
        # Mix tokens only with `AttractorAttention`, which knows about masks, positions and the cache.
        self.self_attn = AttractorAttention(config, layer_idx)
        self.up_proj = nn.Linear(width, 4 * width)
        self.down_proj = nn.Linear(2 * width, width)
        # The block adds little at first, so that applying it again and again converges to a fixed point.
        self.scale = nn.Parameter(torch.full((width,), 0.1))

    def forward(self, hidden: Tensor, context: Any) -> Tensor:
        """Adds the output of both branches to the hidden states.

        Args:
            hidden: The hidden states, of shape (batch, length, width).
            context: The masks, the positions and the cache. A block only passes it on to its attention.

        Returns:
            The new hidden states, of the same shape.
        """
        # The solver keeps its state in float32, even if the weights have another dtype.
        normed = self.norm(hidden.to(self.scale.dtype))
        gate, up = self.up_proj(normed).chunk(2, dim=-1)
        attention_output = self.self_attn(normed, context)
        mlp_output = self.down_proj(F.silu(gate) * up)
        return hidden + self.scale * (attention_output + mlp_output)


def main() -> None:
    """Trains a model with the block, loads it, and checks that it generates the same text with and without a cache."""
    parser = argparse.ArgumentParser(description="Train a tiny model with a custom block.")
    parser.add_argument("output_dir", help="the folder for the model")
    output_dir = parser.parse_args().output_dir

    recipe = load_recipe("demo", attractor_block="parallel", max_steps=20, eval_documents=1)
    train(recipe, output_dir)

    model, tokenizer = load_language_model(output_dir)
    prompt = tokenizer("The for statement", return_tensors="pt").to(model.device)
    print("iterations for each token:", model(**prompt).solver_iterations.tolist())

    with_cache = model.generate(**prompt, max_new_tokens=10, use_cache=True)
    without_cache = model.generate(**prompt, max_new_tokens=10, use_cache=False)
    print(f"the same tokens with and without the cache: {torch.equal(with_cache, without_cache)}")


if __name__ == "__main__":
    main()
