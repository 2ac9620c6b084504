"""Creates and saves the figure of every plot, so that all plots have one style.

matplotlib is an optional dependency. It is imported only when a figure is made, and its global state is left as it was.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from attractor_data.errors import require
from attractor_data.files.atomic import atomic_file

BLUE = "#1f6fb2"
ORANGE = "#d9622b"
GREY = "#777777"

_SUFFIXES = (".png", ".svg", ".pdf")
_DOTS_PER_INCH = 130
_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "text.parse_math": False,  # a dollar sign in a user's text does not start a formula
    "axes.formatter.use_mathtext": False,
}


def check_plot_path(path: str | Path) -> None:
    """Checks that a plot can be saved. Call this before long work, so that the work is not lost for want of a plot.

    Args:
        path: The plot's file.

    Raises:
        ModuleNotFoundError: If matplotlib is not installed.
        ValueError: If the path is a folder, or does not end in .png, .svg or .pdf.
    """
    require("matplotlib", "eval")
    if Path(path).suffix.lower() not in _SUFFIXES or Path(path).is_dir():
        raise ValueError(f"Cannot save a plot as {path}. Give a file name that ends in {', '.join(_SUFFIXES)}.")


@contextmanager
def figure(
    path: str | Path, columns: int = 1, size: tuple[float, float] = (4.8, 3.6), rows: int = 1
) -> Iterator[list[Any]]:
    """Creates a figure to draw on in a `with` block, and saves it atomically when the block ends.

    Args:
        path: The file, whose suffix decides the format.
        columns: The number of panels side by side.
        size: The width and height of one panel, in inches.
        rows: The number of rows of panels.

    Returns:
        A context manager that gives the matplotlib axes of all panels, row by row.

    Raises:
        ModuleNotFoundError: If matplotlib is not installed.
        ValueError: If a plot cannot be saved at this path.
    """
    check_plot_path(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    width, height = size
    with rc_context(_STYLE):
        canvas = Figure((width * columns, height * rows), layout="constrained")
        yield list(canvas.subplots(rows, columns, squeeze=False).flat)
        with atomic_file(Path(path)) as scratch:
            canvas.savefig(scratch, dpi=_DOTS_PER_INCH)


def use_log_scale(axis: Any) -> None:
    """Makes a panel's y axis logarithmic, with plain numbers as its labels.

    Args:
        axis: The panel's matplotlib axes.
    """
    axis.set_yscale("log")
    axis.yaxis.set_major_formatter("{x:g}")
    axis.yaxis.set_minor_formatter("")
