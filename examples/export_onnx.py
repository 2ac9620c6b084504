"""Exports an Attractor language model to ONNX, and checks the export with onnxruntime.

    python examples/export_onnx.py MODEL model.onnx [ITERATIONS]

The model's solver normally iterates until each token's state stops changing. An exported graph cannot decide when to
stop, so it makes a fixed number of iterations. It takes any batch size and any length, and it has no cache.

This example needs the `onnx` extra: `pip install "modeling-attractor[onnx]"`.
"""

import argparse

import onnxruntime
import torch
from torch import Tensor, nn

from modeling_attractor import AttractorForCausalLM


class FixedIterations(nn.Module):
    """This wrapper fixes the solver's settings, and returns the logits alone, so that the model can be exported.

    Args:
        model: The language model.
        iterations: How many iterations every token gets.
    """

    def __init__(self, model: AttractorForCausalLM, iterations: int) -> None:
        super().__init__()
        self.model = model
        self.iterations = iterations

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        """Computes the logits of the next token at every position.

        Args:
            input_ids: The token ids, of shape (batch, length).
            attention_mask: 1 at a token and 0 at padding, of the same shape.

        Returns:
            The logits, of shape (batch, length, vocabulary).
        """
        outputs = self.model(
            input_ids,
            attention_mask,
            use_cache=False,
            solver_tol=0,  # With no tolerance, the solver makes exactly `solver_max_iter` iterations.
            solver_max_iter=self.iterations,
            solver_block_size=0,  # All tokens are solved at once, so the graph is the same for any length.
        )
        return outputs.logits


parser = argparse.ArgumentParser(description="Export an Attractor language model to ONNX.")
parser.add_argument("model", help="the folder or Hub name of the model")
parser.add_argument("onnx_file", help="the file to write")
parser.add_argument("iterations", type=int, nargs="?", default=6, help="the iterations for each token (default: 6)")
arguments = parser.parse_args()

model = AttractorForCausalLM.from_pretrained(arguments.model)
wrapper = FixedIterations(model, arguments.iterations).eval()

# Trace the model on an example, and leave the batch size and the length of both inputs free.
example_ids = torch.randint(model.config.vocab_size, (2, 8))
example_inputs = (example_ids, torch.ones_like(example_ids))
any_shape = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
with torch.no_grad():
    program = torch.export.export(wrapper, example_inputs, dynamic_shapes=(any_shape, any_shape))
torch.onnx.export(program, f=arguments.onnx_file)

# Run the exported file on inputs of another shape, and compare its logits with torch's.
input_ids = torch.randint(model.config.vocab_size, (3, 20))
attention_mask = torch.ones_like(input_ids)
session = onnxruntime.InferenceSession(arguments.onnx_file)
(onnx_logits,) = session.run(None, {"input_ids": input_ids.numpy(), "attention_mask": attention_mask.numpy()})
difference = torch.from_numpy(onnx_logits) - wrapper(input_ids, attention_mask)
print("largest difference from torch:", difference.abs().max().item())
