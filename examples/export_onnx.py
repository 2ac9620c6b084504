"""Exports a model at a fixed number of passes, for any length, and runs it with onnxruntime.

python examples/export_onnx.py MODEL model.onnx [PASSES]
"""

import sys

import onnxruntime
import torch
from transformers import AutoModelForCausalLM

import modeling_attractor  # noqa: F401  (registers the model)

source, destination = sys.argv[1:3]
passes = int(sys.argv[3]) if len(sys.argv) > 3 else 6


class Logits(torch.nn.Module):
    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, input_ids: torch.Tensor, attention_mask: torch.Tensor) -> torch.Tensor:
        fixed = {"solver_tol": 0, "solver_max_iter": passes, "solver_block_size": 0}
        return self.model(input_ids, attention_mask, use_cache=False, **fixed).logits


model = AutoModelForCausalLM.from_pretrained(source)
logits = Logits(model).eval()
tokens = torch.randint(model.config.vocab_size, (2, 8))
free = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
with torch.no_grad():
    program = torch.export.export(logits, (tokens, torch.ones_like(tokens)), dynamic_shapes=(free, free))
torch.onnx.export(program, f=destination)

tokens = torch.randint(model.config.vocab_size, (3, 20))
inputs = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}
(exported,) = onnxruntime.InferenceSession(destination).run(None, {name: x.numpy() for name, x in inputs.items()})
print("largest difference from torch:", (torch.from_numpy(exported) - logits(**inputs)).abs().max().item())
