"""The look that every plot shares, and how one is saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from attractor_data.errors import require
from attractor_data.files.atomic import atomic_file

BLUE, ORANGE, GREY = "#1f6fb2", "#d9622b", "#777777"
_FORMATS = (".png", ".svg", ".pdf")
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "text.parse_math": False,  # a dollar sign in a user's text is no formula
    "axes.formatter.use_mathtext": False,
}


def check_plot_path(path: str | Path) -> None:
    """Call it before long work, so that the work is not lost for want of a plot."""
    require("matplotlib", "eval")
    if Path(path).suffix.lower() not in _FORMATS or Path(path).is_dir():
        raise ValueError(f"Cannot save a plot as {path}. Give a file name that ends in {', '.join(_FORMATS)}.")


def log_axis(axis: Any) -> None:
    """Makes a y axis logarithmic, with plain labels."""
    axis.set_yscale("log")
    axis.yaxis.set_major_formatter("{x:g}")
    axis.yaxis.set_minor_formatter("")


@contextmanager
def figure(
    path: str | Path, columns: int = 1, size: tuple[float, float] = (4.8, 3.6), rows: int = 1
) -> Iterator[list[Any]]:
    """Yields axes row by row, each of this size in inches, and saves them when the block ends."""
    check_plot_path(path)
    with require("matplotlib", "eval").rc_context(_STYLE):
        canvas = require("matplotlib.figure", "eval").Figure((size[0] * columns, size[1] * rows), layout="constrained")
        yield list(canvas.subplots(rows, columns, squeeze=False).flat)
        with atomic_file(Path(path)) as scratch:
            canvas.savefig(scratch, dpi=130)
