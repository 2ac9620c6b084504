"""Shows how to find the fixed point with a solver of your own.

    python examples/own_solver.py runs/momentum
    attractor generate runs/momentum "The for statement" --extension examples/own_solver.py

The model looks for a point y at which its *map* F gives F(y) = y, and one such search is a *solve*. *Plain iteration*
just sets y to F(y) again and again.

A solver only chooses the next point to try. The library still decides when to stop, and handles the cache and the
gradients. The first command trains a tiny model with the solver for a few steps, loads it again, and generates with it.
A saved model stores the solver's name and not its code, so any other program must import this file before it loads the
model. The flag `--extension` does that.
"""

import argparse

from torch import Tensor

from attractor_hub import load_language_model
from attractor_training import load_recipe
from attractor_training.train import train
from modeling_attractor import Solver, register_solver


@register_solver("momentum")
class Momentum(Solver):
    """This solver takes a step of plain iteration, and adds a share of its last move.

    A solver for a language model must be causal: later tokens may not affect the move of an earlier one. This one is,
    since each token's move depends on that token alone.

    Attributes:
        momentum: The share of the last move that is added.
        num_calls: How often any instance has been called. It serves only to show that decoding uses the solver.
    """

    momentum = 0.1
    num_calls = 0

    def reset(self) -> None:
        """Sets up what the solver remembers between iterations. It is called at the start of every solve."""
        self.previous_point: Tensor | None = None

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        """Chooses the next point. Every tensor has the shape (batch, length, width), and none may be written to.

        Args:
            point: The current point y.
            image: The map's output F(y).
            step: Their difference F(y) - y.

        Returns:
            The point at which the map is applied next.
        """
        Momentum.num_calls += 1
        previous_point = self.previous_point
        self.previous_point = point
        if previous_point is None:
            return image
        return image + self.momentum * (point - previous_point)


def main() -> None:
    """Trains a model with the solver, loads it, and counts the solver's calls while it generates."""
    parser = argparse.ArgumentParser(description="Train a tiny model with a custom solver.")
    parser.add_argument("output_dir", help="the folder for the model")
    output_dir = parser.parse_args().output_dir

    recipe = load_recipe("demo", solver="momentum", max_steps=20, eval_documents=1)
    train(recipe, output_dir)

    model, tokenizer = load_language_model(output_dir)
    prompt = tokenizer("The for statement", return_tensors="pt").to(model.device)
    print("iterations for each token:", model(**prompt).solver_iterations.tolist())

    # Ten new tokens take ten solves. The solver is called between iterations, so 3 times in a solve of 4 iterations.
    Momentum.num_calls = 0
    model.generate(**prompt, min_new_tokens=10, max_new_tokens=10, solver_tol=0, solver_max_iter=4)
    print(f"calls in cached decoding: {Momentum.num_calls}")


if __name__ == "__main__":
    main()
