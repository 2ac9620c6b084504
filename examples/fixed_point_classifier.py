"""`fixed_point` as a layer in a small classifier, which learns two interleaved spirals.

python examples/fixed_point_classifier.py
"""

import torch
from torch import Tensor, nn

from modeling_attractor import fixed_point


class Classifier(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.inject, self.head = nn.Linear(2, width), nn.Linear(width, 2)
        self.mix = nn.Parameter(torch.randn(width, width))

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        injected = self.inject(points)
        weight = 0.9 * self.mix / torch.linalg.matrix_norm(self.mix, 2)  # so that the map contracts
        solution = fixed_point(lambda state: torch.tanh(state @ weight.T + injected), torch.zeros_like(injected))
        return self.head(solution.value), solution.converged


def spirals(count: int) -> tuple[Tensor, Tensor]:
    labels, radius = torch.randint(2, (count,)), 1 + 3 * torch.rand(count)
    angle = 2 * radius + torch.pi * labels
    return radius[:, None] * torch.stack([angle.cos(), angle.sin()], dim=1), labels


torch.manual_seed(0)
model = Classifier()
optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
for _ in range(200):
    points, labels = spirals(128)
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(points)[0], labels).backward()
    optimizer.step()

points, labels = spirals(1000)
logits, converged = model.eval()(points)
print(f"accuracy {(logits.argmax(1) == labels).float().mean():.3f}, converged {converged.float().mean():.3f}")
