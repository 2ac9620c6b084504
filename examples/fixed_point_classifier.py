"""Uses `fixed_point` as a layer of a small classifier, which learns to tell two interleaved spirals apart.

    python examples/fixed_point_classifier.py

The layer's output is the state that satisfies `state = tanh(W state + U point)`. `fixed_point` finds that state, and
gradients flow through it to `W` and `U` as through any other layer.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from modeling_attractor import fixed_point


class Classifier(nn.Module):
    """This network sorts points of the plane into two classes, with one fixed-point layer.

    Args:
        width: The size of the layer's state.
    """

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.input_layer = nn.Linear(2, width)
        self.output_layer = nn.Linear(width, 2)
        self.recurrent_weight = nn.Parameter(torch.randn(width, width))

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Classifies a batch of points.

        Args:
            points: The points, of shape (batch, 2).

        Returns:
            The logits, of shape (batch, 2), and whether each point's state reached the fixed point, of shape (batch,).
        """
        inputs = self.input_layer(points)
        # A spectral norm below 1 makes the map a contraction, so that it has exactly one fixed point.
        spectral_norm = torch.linalg.matrix_norm(self.recurrent_weight, ord=2)
        weight = 0.9 * self.recurrent_weight / spectral_norm

        def update(state: Tensor) -> Tensor:
            """Applies the map whose fixed point is sought. `inputs` is `U point`, and `weight` is `W`."""
            return torch.tanh(state @ weight.T + inputs)

        start = torch.zeros_like(inputs)
        solution = fixed_point(update, start)
        return self.output_layer(solution.value), solution.converged


def sample_spirals(count: int) -> tuple[Tensor, Tensor]:
    """Draws random points from two spirals that are half a turn apart.

    Args:
        count: The number of points.

    Returns:
        The points, of shape (count, 2), and the spiral that each belongs to as 0 or 1, of shape (count,).
    """
    labels = torch.randint(2, (count,))
    radius = 1 + 3 * torch.rand(count)
    angle = 2 * radius + torch.pi * labels
    points = torch.stack([radius * angle.cos(), radius * angle.sin()], dim=1)
    return points, labels


def main() -> None:
    """Trains the classifier, and prints how it does on new points."""
    torch.manual_seed(0)
    model = Classifier()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(200):
        points, labels = sample_spirals(128)
        logits, _ = model(points)
        loss = F.cross_entropy(logits, labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    model.eval()
    points, labels = sample_spirals(1000)
    logits, converged = model(points)
    accuracy = (logits.argmax(dim=1) == labels).float().mean()
    print(f"accuracy {accuracy:.3f}, converged {converged.float().mean():.3f}")


if __name__ == "__main__":
    main()
