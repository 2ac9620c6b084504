"""A solver of your own, in training, in `forward`, in cached `generate`, and after loading.

python examples/own_solver.py runs/momentum
attractor generate runs/momentum "The for statement" --extension examples/own_solver.py
"""

import sys

from torch import Tensor

from attractor_hub import load_language_model
from attractor_training import load_recipe, train
from modeling_attractor import Solver, register_solver


@register_solver("momentum")
class Momentum(Solver):
    """Plain iteration, plus a share of the last move. Each token moves by itself, so it is causal."""

    calls = 0

    def reset(self) -> None:
        self.previous: Tensor | None = None

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        Momentum.calls += 1
        previous, self.previous = self.previous, point
        return image if previous is None else image + 0.1 * (point - previous)


if __name__ == "__main__":
    train.train(load_recipe("demo", solver="momentum", max_steps=20, eval_documents=1), sys.argv[1])
    model, tokenizer = load_language_model(sys.argv[1])
    prompt = tokenizer("The for statement", return_tensors="pt").to(model.device)
    print("passes for each token:", model(**prompt).solver_iterations.tolist())

    Momentum.calls = 0
    model.generate(**prompt, min_new_tokens=10, max_new_tokens=10, solver_tol=0, solver_max_iter=4)
    # One solve for the prompt and one for each later token, with a call between every two passes.
    print(f"calls in cached decoding: {Momentum.calls}")
