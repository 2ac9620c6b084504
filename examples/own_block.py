"""A looped block of your own, in training, in `forward`, in cached `generate`, and after loading.

python examples/own_block.py runs/parallel
attractor generate runs/parallel "The for statement" --extension examples/own_block.py
"""

import sys
from typing import Any

import torch
from torch import Tensor, nn

from attractor_hub import load_language_model
from attractor_training import load_recipe, train
from modeling_attractor import AttractorAttention, AttractorConfig, register_block


@register_block("parallel")
class ParallelBlock(nn.Module):
    """Attention and a SwiGLU side by side, behind one norm."""

    def __init__(self, config: AttractorConfig, layer_idx: int) -> None:
        super().__init__()
        width = config.hidden_size
        self.norm, self.self_attn = nn.RMSNorm(width), AttractorAttention(config, layer_idx)
        self.up_proj, self.down_proj = nn.Linear(width, 4 * width), nn.Linear(2 * width, width)
        self.scale = nn.Parameter(torch.full((width,), 0.1))  # small, so that the map contracts

    def forward(self, hidden: Tensor, context: Any) -> Tensor:
        normed = self.norm(hidden.to(self.scale.dtype))  # the solver's state is float32, whatever the weights are
        gate, up = self.up_proj(normed).chunk(2, dim=-1)
        return hidden + self.scale * (self.self_attn(normed, context) + self.down_proj(nn.functional.silu(gate) * up))


if __name__ == "__main__":
    train.train(load_recipe("demo", attractor_block="parallel", max_steps=20, eval_documents=1), sys.argv[1])
    model, tokenizer = load_language_model(sys.argv[1])
    prompt = tokenizer("The for statement", return_tensors="pt").to(model.device)
    print("passes for each token:", model(**prompt).solver_iterations.tolist())
    cached, uncached = (model.generate(**prompt, max_new_tokens=10, use_cache=each) for each in (True, False))
    print(f"the same tokens with and without the cache: {torch.equal(cached, uncached)}")
