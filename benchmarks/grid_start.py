"""Shows why the loss of the paper's untrained grid network jumps from step to step on one puzzle, and what cures it.

    python benchmarks/grid_start.py

With 8 layers the untrained map is chaotic: a tiny nudge to its state grows in one step, and all cells collapse to
nearly the same vector. The table compares that network with one of 2 layers, and with one whose output projections
start small.

The grid network is the model that solves Sudoku. Its state holds vectors for each cell, and its map is the function
that the solver applies to that state again and again. A step is one call of the model, which iterates the map and
returns a loss and the state for the next step. The residual is the relative change of the state in one iteration.
"""

import argparse

import torch
from torch import Tensor

from attractor_data.puzzles.generators import sudokus
from attractor_hub.markdown import table
from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig

# Each pair is a number of layers and an `attractor_output_scale`, which multiplies the initial weights of the layers'
# output projections. The paper's network is (8, 1).
NETWORKS = ((2, 1), (8, 1), (8, 0.1))
NUM_STEPS = 6
# A nudge is Gaussian noise of this standard deviation.
NUDGE_SIZE = 1e-6
HEADER = ("Layers", "`attractor_output_scale`", "Loss", "Last residual", "A nudge grows", "Shared by all cells")


@torch.no_grad()
def measure_network(num_layers: int, output_scale: float, device: str) -> tuple[str, ...]:
    """Runs an untrained network on one Sudoku for several steps, each of which starts from the last one's state.

    Args:
        num_layers: The number of layers.
        output_scale: The configuration's `attractor_output_scale`.
        device: The device to compute on.

    Returns:
        The network's row of the table: its two settings, the range of its losses, its last residual, the factor by
        which one step enlarges a nudge, and how alike the cells' vectors are at the end.
    """
    torch.manual_seed(0)
    config = AttractorGridConfig.from_preset(
        "sudoku-27m", num_hidden_layers=num_layers, attractor_output_scale=output_scale
    )
    model = AttractorForGridReasoning(config).to(device).eval()
    puzzle = next(sudokus(0))
    assert puzzle.answer is not None
    question = puzzle.question[None].to(device)
    answer = puzzle.answer[None].to(device)

    steps = [model(question, labels=answer)]
    while len(steps) < NUM_STEPS:
        steps.append(model(question, labels=answer, state=steps[-1].state))

    # Take the second step again from a nudged state, and see how far from the first attempt it ends.
    nudged_state = steps[0].state + NUDGE_SIZE * torch.randn_like(steps[0].state)
    difference = model(question, state=nudged_state).state - steps[1].state
    growth = difference.square().mean().sqrt() / NUDGE_SIZE

    # The first step is left out, since it begins at the learned start and not at an earlier step's state.
    losses = [step.loss.item() for step in steps[1:]]
    return (
        str(num_layers),
        f"{output_scale:g}",
        f"{min(losses):.3f} to {max(losses):.3f}",
        f"{steps[-1].solver_residual.item():.2g}",
        f"{growth:,.1f} times",
        f"{_share_common_to_all_cells(steps[-1].state):.1%}",
    )


def _share_common_to_all_cells(state: Tensor) -> float:
    """Returns the share of the cells' squared size that lies in their mean, which is 1 if all cells are equal."""
    # A state holds one or more grids of vectors for each puzzle. This takes the first puzzle's last grid.
    cell_vectors = state[0, -1].flatten(0, 1)
    squared_size_of_mean = cell_vectors.mean(dim=0).square().sum()
    mean_squared_size = cell_vectors.square().sum(dim=1).mean()
    return float(squared_size_of_mean / mean_squared_size)


def main() -> None:
    """Runs the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="the device to compute on (default: cpu)")
    device = parser.parse_args().device
    rows = [measure_network(num_layers, output_scale, device) for num_layers, output_scale in NETWORKS]
    print(table(HEADER, rows))


if __name__ == "__main__":
    main()
