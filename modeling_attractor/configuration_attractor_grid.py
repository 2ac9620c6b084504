"""The grid model's configuration and its presets."""

import copy
from typing import Any, Self

from .configuration_common import SolverConfig, strict
from .grid_puzzles import SYMBOLS, check_puzzle

SOLVE_SETTINGS = ("max_calls", "noise", "sharpness", "restart_steps", "stop_when", "guess_temperature")

_RELAXATION_NEEDS = {"puzzle": "maze", "fixed_point": "single", "sharpness": 1, "num_hidden_layers": 1}
_LOCAL = {
    "network": "local",
    "num_hidden_layers": 1,
    "fixed_point": "single",
    "solver": "picard",
    "solver_min_iter": 1,
    "phantom_damping": 1.0,
    "jacobian_penalty": 0.0,
    "cross_entropy": "softmax",
    "halting_weight": 0.0,
    "max_calls": 1024,
}
# Differences from the defaults, which are the paper's 7M Sudoku model.
GRID_PRESETS: dict[str, dict[str, Any]] = {
    "sudoku-7m": {},
    "sudoku-27m": {"num_hidden_layers": 8},
    "maze-7m": {"puzzle": "maze"},
    "maze-27m": {"puzzle": "maze", "num_hidden_layers": 8},
    "sudoku-cpu": _LOCAL
    | {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2, "solver_max_iter": 4, "phantom_steps": 8}
    | {"training_noise": 0.2, "noise": 0.2, "sharpness": 1.15, "restart_steps": 10},
    "sudoku-guessing": _LOCAL
    | {"hidden_size": 24, "intermediate_size": 48, "num_attention_heads": 2, "solver_max_iter": 0, "phantom_steps": 8}
    | {"gradient": "truncated", "truncated_steps": 8, "residual_penalty": 20.0, "wrong_residual": 0.02}
    | {"solver_tol": 5e-3, "guess_temperature": 1.0, "restart_steps": 8, "stop_when": "converged", "max_calls": 8192},
    "maze-cpu": _LOCAL
    | {"puzzle": "maze", "hidden_size": 24, "intermediate_size": 64, "solver_max_iter": 8, "phantom_steps": 16},
    "maze-relaxation": _LOCAL
    | {"puzzle": "maze", "network": "relaxation", "hidden_size": 1, "intermediate_size": 48, "learned_start": False}
    | {"gradient": "truncated", "truncated_steps": 24, "residual_penalty": 1.0, "phantom_steps": 1}
    | {"solver_tol": 1e-4, "solver_max_iter": 31, "stop_when": "converged", "max_calls": 8192},
}

# The baselines are the same loop with a fixed number of plain passes, from a fixed start.
_FIXED = {
    "solver": "picard",
    "solver_tol": 0.0,
    "phantom_damping": 1.0,
    "jacobian_penalty": 0.0,
    "learned_start": False,
}
_TRM = _FIXED | {"fixed_point": "latent", "latent_cycles": 3, "solver_max_iter": 0, "phantom_steps": 6}
_HRM = _TRM | {"latent_cycles": 2, "solver_max_iter": 1, "phantom_steps": 1, "separate_answer_network": True}
_TRANSFORMER = _FIXED | {"fixed_point": "single", "solver_max_iter": 0, "phantom_steps": 1, "max_calls": 1}
for _puzzle in SYMBOLS:
    _passes = 6 if _puzzle == "sudoku" else 4
    GRID_PRESETS |= {
        f"trm-{_puzzle}-7m": _TRM | {"puzzle": _puzzle, "phantom_steps": _passes, "max_calls": 16 * 3 * (_passes + 1)},
        f"hrm-{_puzzle}-27m": _HRM | {"puzzle": _puzzle, "num_hidden_layers": 4, "max_calls": 16 * 6},
        f"transformer-{_puzzle}-27m": _TRANSFORMER | {"puzzle": _puzzle, "num_hidden_layers": 8, "halting_weight": 0.0},
    }
GRID_PRESETS |= {
    "trm-sudoku-cpu": GRID_PRESETS["sudoku-cpu"] | _TRM,
    "hrm-sudoku-cpu": GRID_PRESETS["sudoku-cpu"] | _HRM,
    "transformer-sudoku-cpu": GRID_PRESETS["transformer-sudoku-27m"]
    | {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2, "num_hidden_layers": 4},
}


@strict
class AttractorGridConfig(SolverConfig):
    """A model that fills in a whole grid at once, by solving for a fixed point of one network N.

    `SolverConfig` has the fields of the solver and the gradient. Every solve ends with `phantom_steps` damped passes.

    Args:
        puzzle: `"sudoku"` or `"maze"`.
        network: `"attention"` is the paper's. `"local"` mixes a cell with its row, column and box in a Sudoku, and
            with its neighbours in a maze; it learns on a CPU. `"relaxation"` measures distances across a maze, and
            sends a flow along them in `hidden_size` channels. `"mixer"` is TRM's, with an MLP across positions in
            the place of attention.
        mixer_positions, mixer_intermediate_size: The mixer's positions, which are the cells and the prefix, and the
            width of that MLP. It takes grids of that one size.
        prefix_positions: Positions before the cells, with states of their own. The first has a learned input, and the
            others none.
        padding_token: The vocabulary ends in a token that is never right, but has a logit in the loss, as in TRM.
        halting_input: The halting head reads the `"mean"` of the answer's positions, or the `"first"`.
        relaxation_channels: How many such distances it has.
        num_attention_heads: In the local Sudoku network, the softmaxes taken over each cell, row, column and box.
        attractor_output_scale: Multiplies the first weights of an attention layer's two output projections. At 1, as
            in the paper, an untrained map of 8 layers is chaotic.
        fixed_point: `"joint"` solves for the latent z and the answer y together, as the paper does. `"latent"`
            solves for z and then updates y, `latent_cycles` times, as the authors' code does. `"single"` has z alone.
        separate_answer_network: y is updated by layers of its own, as in HRM.
        num_answer_layers: How many those are. By default as many as N has.
        phantom_start: The last passes start from the solve's last `"image"`, or from the `"point"` that gave it.
        tolerance_for: Each `"puzzle"` stops by itself. With `"batch"`, as in the authors' code, a solve goes on until
            all are within the tolerance, relative to the image. A puzzle's result then depends on its neighbours.
        learned_start: Otherwise the state starts from fixed values, as in TRM and HRM.
        cross_entropy: `"stablemax"` or `"softmax"`.
        halting_weight: Weight in the loss of the head that predicts whether all cells are right.
        wrong_residual: Above 0, `residual_penalty` lowers the residual of right answers only, and raises that of wrong
            ones to this.
        guess_temperature: Above 0, a Sudoku gains a clue after each supervision step, in a random blank cell, drawn at
            this temperature from the model's own probabilities. A restart drops these guesses.
        training_noise, noise: The standard deviation of the Gaussian noise that is added to the state between two
            supervision steps, in training and in `solve`.
        sharpness: In `solve`, multiplies the logits of the softmaxes inside N: an inverse temperature.
        restart_steps: `solve` starts a puzzle afresh after this many supervision steps. 0 never does.
        stop_when: `solve` stops a puzzle when its answer passes the rules' check (`"solved"`), or, with no checker,
            at a fixed point (`"converged"`). With `"both"`, a fixed point that breaks the rules is not the end.
        max_calls: The most applications of N that `solve` spends on a puzzle. A longer step is cut to this.
    """

    model_type = "attractor_grid"

    puzzle: str = "sudoku"
    network: str = "attention"
    hidden_size: int = 512
    intermediate_size: int = 1536
    num_attention_heads: int = 8
    num_hidden_layers: int = 2
    relaxation_channels: int = 2
    rms_norm_eps: float = 1e-5
    rope_theta: float | int = 10_000.0
    attractor_output_scale: float | int = 1.0
    mixer_positions: int | None = None
    mixer_intermediate_size: int | None = None
    prefix_positions: int = 0
    padding_token: bool = False
    halting_input: str = "mean"

    fixed_point: str = "joint"
    latent_cycles: int = 3
    separate_answer_network: bool = False
    num_answer_layers: int | None = None
    phantom_start: str = "image"
    tolerance_for: str = "puzzle"
    learned_start: bool = True
    solver_tol: float | int = 1e-3
    solver_max_iter: int = 8
    solver_min_iter: int = 4
    gradient: str = "phantom"
    jacobian_penalty: float | int = 1e-3

    cross_entropy: str = "stablemax"
    halting_weight: float | int = 0.5
    training_noise: float | int = 0.0
    wrong_residual: float | int = 0.0

    guess_temperature: float | int = 0.0
    noise: float | int = 0.0
    sharpness: float | int = 1.0
    restart_steps: int = 0
    stop_when: str = "solved"
    max_calls: int = 352  # 16 supervision steps

    def __post_init__(self, **kwargs: Any) -> None:
        super().__post_init__(**kwargs)
        self.auto_map = {
            "AutoConfig": "configuration_attractor_grid.AttractorGridConfig",
            "AutoModel": "modeling_attractor_grid.AttractorForGridReasoning",
            "AutoProcessor": "processing_attractor_grid.AttractorGridProcessor",
        }

    @classmethod
    def from_preset(cls, name: str, **overrides: Any) -> Self:
        """`"sudoku-"` or `"maze-"`, followed by `"7m"`, `"27m"` or `"cpu"`; `"maze-relaxation"`,
        `"sudoku-guessing"`; or a baseline.
        """
        return cls._from_presets(GRID_PRESETS, name, overrides)

    @property
    def vocab_size(self) -> int:
        return len(SYMBOLS[self.puzzle]) + self.padding_token

    @property
    def sees_all_cells(self) -> bool:
        return self.network in ("attention", "mixer")

    @property
    def head_dim(self) -> int:
        return self.hidden_size // self.num_attention_heads

    def step_calls(self, passes: Any) -> Any:
        """Applications of N in a supervision step whose solves took this many passes in all."""
        if self.fixed_point == "latent":
            return passes + self.latent_cycles
        return 2 * passes if self.fixed_point == "joint" else passes

    def most_step_calls(self, solver_max_iter: int) -> int:
        solves = self.latent_cycles if self.fixed_point == "latent" else 1
        return self.step_calls(solves * (solver_max_iter + self.phantom_steps))

    def check_budget(self) -> None:
        if self.max_calls < 2 and (self.fixed_point != "single" or self.network == "relaxation"):
            raise ValueError("max_calls is 1, and this model needs 2 for any answer. Raise it.")

    def cut_to(self, calls: int) -> Self:
        """With a step of at most so many calls. Whole cycles go first, then the solve's passes, then the last ones."""
        cut, passes = copy.copy(self), calls // (2 if self.fixed_point == "joint" else 1)
        if self.fixed_point == "latent":
            whole_cycles = calls // (self.solver_max_iter + self.phantom_steps + 1)
            cut.latent_cycles = max(1, min(self.latent_cycles, whole_cycles))
            passes = calls // cut.latent_cycles - 1
        cut.phantom_steps = max(1, min(self.phantom_steps, passes))
        cut.solver_max_iter = max(0, min(self.solver_max_iter, passes - cut.phantom_steps))
        return cut

    def check(self) -> None:
        super().check()
        check_puzzle(self.puzzle)
        self._check_positive("hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers")
        self._check_positive("rms_norm_eps", "rope_theta", "latent_cycles", "sharpness", "max_calls")
        self._check_not_negative("halting_weight", "training_noise", "noise", "restart_steps")
        self._check_not_negative("wrong_residual", "guess_temperature", "attractor_output_scale")
        if self.attractor_output_scale != 1 and not self.sees_all_cells:
            raise ValueError("attractor_output_scale is for the attention network and the mixer. Leave it at 1.")
        if self.guess_temperature and self.puzzle != "sudoku":
            raise ValueError("Only a Sudoku can be given guesses as clues. Leave guess_temperature at 0.")
        if self.wrong_residual and not self.residual_penalty:
            raise ValueError("wrong_residual is part of residual_penalty, which is 0. Set both, or neither.")
        self._check_choice("network", ("attention", "mixer", "local", "relaxation"))
        self._check_choice("stop_when", ("solved", "converged", "both"))
        self._check_published_options()
        self._check_positive("relaxation_channels")
        if self.network == "relaxation" and any(
            getattr(self, name) != need for name, need in _RELAXATION_NEEDS.items()
        ):
            needs = ", ".join(f"{name}={need!r}" for name, need in _RELAXATION_NEEDS.items())
            raise ValueError(f"The relaxation network needs {needs}.")
        self._check_choice("fixed_point", ("joint", "latent", "single"))
        self._check_choice("cross_entropy", ("stablemax", "softmax"))
        if self.separate_answer_network and self.fixed_point == "single":
            raise ValueError("fixed_point='single' has no answer to update. Turn off separate_answer_network.")
        if self.network == "attention":
            self._check_heads()

    def _check_published_options(self) -> None:
        self._check_choice("halting_input", ("mean", "first"))
        self._check_choice("phantom_start", ("image", "point"))
        self._check_choice("tolerance_for", ("puzzle", "batch"))
        self._check_not_negative("prefix_positions")
        if not self.sees_all_cells and (self.prefix_positions or self.padding_token or self.halting_input != "mean"):
            raise ValueError("prefix_positions, padding_token and halting_input are for attention and the mixer.")
        sizes = (self.mixer_positions, self.mixer_intermediate_size)
        if any(((size or 0) > 0) != (self.network == "mixer") for size in sizes):
            raise ValueError("Set mixer_positions and mixer_intermediate_size with network='mixer', and only then.")
        if self.num_answer_layers is not None and (self.num_answer_layers < 1 or not self.separate_answer_network):
            raise ValueError("num_answer_layers must be above 0, and needs separate_answer_network.")
