"""Why the loss of the paper's untrained grid network jumps from step to step on one puzzle, and what cures it."""

from argparse import ArgumentParser

import torch

from attractor_data.puzzles.generators import sudokus
from attractor_hub.markdown import table
from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig

_STEPS, _NUDGE = 6, 1e-6
_HEADER = ("Layers", "`attractor_output_scale`", "Loss", "Last residual", "A nudge grows", "Shared by all cells")


@torch.no_grad()
def row(layers: int, scale: float, device: str) -> tuple[str, ...]:
    torch.manual_seed(0)
    config = AttractorGridConfig.from_preset("sudoku-27m", num_hidden_layers=layers, attractor_output_scale=scale)
    model = AttractorForGridReasoning(config).to(device).eval()
    question, answer = (grid[None].to(device) for grid in next(sudokus(0)) if grid is not None)
    outputs = [model(question, labels=answer)]
    while len(outputs) < _STEPS:
        outputs.append(model(question, labels=answer, state=outputs[-1].state))
    before, after = outputs[0].state, outputs[1].state
    nudged = model(question, state=before + _NUDGE * torch.randn_like(before)).state
    growth = (nudged - after).square().mean().sqrt() / _NUDGE
    cells = outputs[-1].state[0, -1].flatten(0, 1)
    shared = cells.mean(0).square().sum() / cells.square().sum(1).mean()
    losses = [output.loss.item() for output in outputs[1:]]
    spread, residual = f"{min(losses):.3f} to {max(losses):.3f}", outputs[-1].solver_residual.item()
    return str(layers), f"{scale:g}", spread, f"{residual:.2g}", f"{growth:,.1f} times", f"{shared:.1%}"


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    print(table(_HEADER, [row(layers, scale, device) for layers, scale in ((2, 1), (8, 1), (8, 0.1))]))


if __name__ == "__main__":
    main()
