"""Defines the configuration of the grid model, which solves Sudoku and mazes, and its presets.

The grid model applies one network N again and again. Its state is a *latent* z, which is its working memory, and
usually also an *answer* y, from which the cells' symbols are read. Its work is counted at three levels:

- A *network call* is one application of N. The budget `max_calls` counts these.
- An *iteration* is one application of the solver's map. It takes one network call, or two if the map updates both the
  latent and the answer.
- A *supervision step* is one `forward` of the model: a solve of at most `solver_max_iter` iterations, and then
  `phantom_steps` damped iterations. With `fixed_point="latent"`, a step has several *cycles*, each of which does that
  for the latent and then updates the answer once. The model's `solve` repeats steps until a puzzle stops.

A *damped* iteration moves the state only part of the way to the map's result. The *halting head* is a linear layer
that predicts whether a whole answer is right. TRM and HRM are two baselines, the Tiny Recursive Model and the
Hierarchical Reasoning Model.
"""

import copy
from typing import Any, Self

from .configuration_common import SolverConfig, strict
from .grid_puzzles import SYMBOLS, check_puzzle

# The fields that one call of the model's `solve` can override, besides those of the solver.
SOLVE_SETTINGS = ("max_calls", "noise", "sharpness", "restart_steps", "stop_when", "guess_temperature")

# The relaxation network, which measures distances across a maze, works with these values only.
_RELAXATION_REQUIREMENTS = {"puzzle": "maze", "fixed_point": "single", "sharpness": 1, "num_hidden_layers": 1}

# What the small models that train on a CPU have in common.
_CPU_MODEL = {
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
_SUDOKU_CPU = {
    **_CPU_MODEL,
    "hidden_size": 16,
    "intermediate_size": 32,
    "num_attention_heads": 2,
    "solver_max_iter": 4,
    "phantom_steps": 8,
    "training_noise": 0.2,
    "noise": 0.2,
    "sharpness": 1.15,
    "restart_steps": 10,
}

# The baselines are the same model with a fixed number of plain iterations, from a start that is not learned.
_BASELINE = {
    "solver": "picard",
    "solver_tol": 0.0,
    "phantom_damping": 1.0,
    "jacobian_penalty": 0.0,
    "learned_start": False,
}
# The Tiny Recursive Model.
_TRM = {**_BASELINE, "fixed_point": "latent", "latent_cycles": 3, "solver_max_iter": 0, "phantom_steps": 6}
# The Hierarchical Reasoning Model.
_HRM = {**_TRM, "latent_cycles": 2, "solver_max_iter": 1, "phantom_steps": 1, "separate_answer_network": True}
# A plain Transformer, which makes one network call.
_TRANSFORMER = {
    **_BASELINE,
    "fixed_point": "single",
    "solver_max_iter": 0,
    "phantom_steps": 1,
    "max_calls": 1,
    "halting_weight": 0.0,
}

# Each preset lists its differences from the defaults, which are the paper's 7M Sudoku model. The `max_calls` of TRM and
# HRM is 16 supervision steps, times the cycles in a step, times the network calls in a cycle.
GRID_PRESETS: dict[str, dict[str, Any]] = {
    "sudoku-7m": {},
    "sudoku-27m": {"num_hidden_layers": 8},
    "maze-7m": {"puzzle": "maze"},
    "maze-27m": {"puzzle": "maze", "num_hidden_layers": 8},
    "sudoku-cpu": _SUDOKU_CPU,
    "sudoku-guessing": {
        **_CPU_MODEL,
        "hidden_size": 24,
        "intermediate_size": 48,
        "num_attention_heads": 2,
        "solver_max_iter": 0,
        "phantom_steps": 8,
        "gradient": "truncated",
        "truncated_steps": 8,
        "residual_penalty": 20.0,
        "wrong_residual": 0.02,
        "solver_tol": 5e-3,
        "guess_temperature": 1.0,
        "restart_steps": 8,
        "stop_when": "converged",
        "max_calls": 8192,
    },
    "maze-cpu": {
        **_CPU_MODEL,
        "puzzle": "maze",
        "hidden_size": 24,
        "intermediate_size": 64,
        "solver_max_iter": 8,
        "phantom_steps": 16,
    },
    "maze-relaxation": {
        **_CPU_MODEL,
        "puzzle": "maze",
        "network": "relaxation",
        "hidden_size": 1,
        "intermediate_size": 48,
        "learned_start": False,
        "gradient": "truncated",
        "truncated_steps": 24,
        "residual_penalty": 1.0,
        "phantom_steps": 1,
        "solver_tol": 1e-4,
        "solver_max_iter": 31,
        "stop_when": "converged",
        "max_calls": 8192,
    },
    "trm-sudoku-7m": {**_TRM, "puzzle": "sudoku", "max_calls": 16 * 3 * 7},
    "hrm-sudoku-27m": {**_HRM, "puzzle": "sudoku", "num_hidden_layers": 4, "max_calls": 16 * 2 * 3},
    "transformer-sudoku-27m": {**_TRANSFORMER, "puzzle": "sudoku", "num_hidden_layers": 8},
    "trm-maze-7m": {**_TRM, "puzzle": "maze", "phantom_steps": 4, "max_calls": 16 * 3 * 5},
    "hrm-maze-27m": {**_HRM, "puzzle": "maze", "num_hidden_layers": 4, "max_calls": 16 * 2 * 3},
    "transformer-maze-27m": {**_TRANSFORMER, "puzzle": "maze", "num_hidden_layers": 8},
    "trm-sudoku-cpu": {**_SUDOKU_CPU, **_TRM},
    "hrm-sudoku-cpu": {**_SUDOKU_CPU, **_HRM},
    "transformer-sudoku-cpu": {
        **_TRANSFORMER,
        "puzzle": "sudoku",
        "num_hidden_layers": 4,
        "hidden_size": 32,
        "intermediate_size": 64,
        "num_attention_heads": 2,
    },
}


@strict
class AttractorGridConfig(SolverConfig):
    """Configures a model that fills in a whole grid at once, by solving for a fixed point of one network N.

    With the embedded puzzle x, the network updates a latent `z ← N(z + y + x)` and an answer `y ← N(y + z)`. One
    `forward` is a supervision step: a solve, and then `phantom_steps` damped iterations. Below, s is the state that is
    solved for, F is the map that updates it, and J is the Jacobian of F. The defaults are the paper's 7M Sudoku model.

    Args:
        puzzle: The kind of puzzle, `"sudoku"` or `"maze"`.
        network: The kind of N. `"attention"` is the paper's. `"mixer"` is TRM's, with an MLP across positions in the
            place of attention. `"local"` mixes a cell with its row, column and box in a Sudoku, and with its neighbours
            in a maze, and learns on a CPU. `"relaxation"` measures distances across a maze, and sends a flow along
            them.
        hidden_size: The number of channels of the state. In the relaxation network, these are the flow's channels.
        intermediate_size: The width inside the MLPs.
        num_attention_heads: The number of attention heads. In the local Sudoku network, it is the number of softmaxes
            that are taken over each cell, row, column and box.
        num_hidden_layers: The number of layers in N.
        relaxation_channels: The number of distances that the relaxation network measures.
        rms_norm_eps: The epsilon of the RMS norms in the attention network and the mixer.
        rope_theta: The base of the rotary position embeddings in the attention network.
        attractor_output_scale: Multiplies the initial weights of the two output projections of each attention or mixer
            layer. At 1, as in the paper, an untrained map of 8 layers is chaotic.
        mixer_positions: The number of positions that the mixer mixes, which are the cells and the prefix. A mixer takes
            grids of that one size.
        mixer_intermediate_size: The width inside the mixer's MLP across positions.
        prefix_positions: The number of extra positions before the cells, each with a state of its own. The first has a
            learned input, and the others have no input.
        padding_token: Whether the vocabulary ends in a token that is never right but has a logit in the loss, as in
            TRM.
        halting_input: What the halting head reads: the `"mean"` of the answer's positions, or the `"first"` position.
        fixed_point: What is solved for. `"joint"` solves for z and y together, as the paper does. `"latent"` solves for
            z and then updates y, as the authors' code does. `"single"` has no y, and solves `z = N(z + x)`.
        latent_cycles: With `fixed_point="latent"`, how often one supervision step solves for z and updates y.
        separate_answer_network: Whether y is updated by layers of its own, as in HRM.
        num_answer_layers: The number of those layers. By default it is `num_hidden_layers`.
        phantom_start: Where the damped iterations start: at the solve's last `"image"` F(s), or at the `"point"` s.
        tolerance_for: With `"puzzle"`, each puzzle stops by itself. With `"batch"`, as in the authors' code, a solve
            goes on until every puzzle is within the tolerance, measured relative to F(s). A puzzle's result then
            depends on the rest of its batch.
        learned_start: Whether the initial state is learned. Otherwise it has fixed values, as in TRM and HRM.
        solver: The solver: `"anderson"`, `"picard"` (plain iteration), `"broyden"`, `"anderson_absolute"` (the variant
            in the authors' puzzle code), or a name given to `register_solver`.
        solver_tol: A solve stops when `‖F(s) - s‖ / ‖s‖` is within this. With 0, it runs `solver_max_iter` iterations.
        solver_max_iter: The most iterations in one solve, not counting the damped iterations that follow.
        solver_min_iter: The fewest iterations in one solve, unless `solver_max_iter` is lower.
        anderson_window: The number of past iterates that Anderson's method mixes.
        anderson_beta: The share of F(s), against s, in each of those iterates.
        gradient: How the solve is differentiated: `"one_step"`, `"neumann"`, `"phantom"`, `"implicit"`, `"truncated"`
            or `"unrolled"`. The choice never changes the logits.
        adjoint_tol: The tolerance of the backward solve of the `"implicit"` gradient.
        adjoint_max_iter: The most iterations of that backward solve.
        adjoint_min_iter: The fewest iterations of that backward solve.
        neumann_clip: Limits the correction `‖Jᵀv‖` of the `"neumann"` gradient to this multiple of the incoming
            gradient `‖v‖`. None sets no limit.
        phantom_steps: The number of damped iterations that follow every solve, whatever the gradient. The `"phantom"`
            gradient goes through just these.
        phantom_damping: The share of F(s), against s, in each damped iteration.
        truncated_steps: The number of last iterations that the `"truncated"` gradient goes through.
        jacobian_penalty: The weight in the training loss of an estimate of `‖J‖²`.
        residual_penalty: The weight in the training loss of the last iteration's `‖F(s) - s‖² / ‖s‖²`.
        cross_entropy: How logits become probabilities in the loss: `"stablemax"` or `"softmax"`.
        halting_weight: The weight in the loss of the halting head, which predicts whether all cells are right.
        training_noise: The standard deviation of the Gaussian noise that training adds to the state between two
            supervision steps.
        wrong_residual: If above 0, `residual_penalty` lowers the residual of right answers only, and raises the
            residual of wrong answers to this value.
        guess_temperature: If above 0, a Sudoku gains one clue after each supervision step, in a random blank cell. The
            digit is drawn at this temperature from the model's own probabilities. A restart drops these guesses.
        noise: The standard deviation of the Gaussian noise that `solve` adds to the state between two supervision
            steps.
        sharpness: An inverse temperature, by which `solve` multiplies the logits of the softmaxes inside N.
        restart_steps: The number of supervision steps after which `solve` starts a puzzle afresh. With 0, it never
            does.
        stop_when: When `solve` stops a puzzle. `"solved"` stops at an answer that obeys the rules. `"converged"` stops
            at a fixed point, and needs no check of the rules. `"both"` goes on from a fixed point that breaks them.
        max_calls: The most applications of N that `solve` spends on a puzzle. A longer supervision step is cut to fit.
        format_version: The version of the format that the model is stored in. Do not set it.
    """

    model_type = "attractor_grid"

    # The network.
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

    # One supervision step.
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

    # Training.
    cross_entropy: str = "stablemax"
    halting_weight: float | int = 0.5
    training_noise: float | int = 0.0
    wrong_residual: float | int = 0.0

    # The model's `solve`.
    guess_temperature: float | int = 0.0
    noise: float | int = 0.0
    sharpness: float | int = 1.0
    restart_steps: int = 0
    stop_when: str = "solved"
    max_calls: int = 352  # This is 16 supervision steps, each of 8 + 3 iterations with 2 network calls.

    def __post_init__(self, **kwargs: Any) -> None:
        """Checks the fields, and names the classes that load a saved model without this package."""
        super().__post_init__(**kwargs)
        self.auto_map = {
            "AutoConfig": "configuration_attractor_grid.AttractorGridConfig",
            "AutoModel": "modeling_attractor_grid.AttractorForGridReasoning",
            "AutoProcessor": "processing_attractor_grid.AttractorGridProcessor",
        }

    @classmethod
    def from_preset(cls, name: str, **overrides: Any) -> Self:
        """Makes the configuration of a named model.

        Args:
            name: One of the paper's models (`"sudoku-7m"`, `"sudoku-27m"`, `"maze-7m"`, `"maze-27m"`), a model for a
                CPU (`"sudoku-cpu"`, `"sudoku-guessing"`, `"maze-cpu"`, `"maze-relaxation"`), or a baseline such as
                `"trm-sudoku-7m"`. `GRID_PRESETS` has them all.
            **overrides: Fields that replace the preset's.

        Returns:
            The configuration.

        Raises:
            ValueError: If the preset or a field is unknown, or a value is impossible.
        """
        return cls._from_presets(GRID_PRESETS, name, overrides)

    @property
    def vocab_size(self) -> int:
        """The vocabulary has one token for each of the puzzle's symbols, and the padding token if there is one."""
        num_symbols = len(SYMBOLS[self.puzzle])
        return num_symbols + 1 if self.padding_token else num_symbols

    @property
    def sees_all_cells(self) -> bool:
        """Tells whether one layer mixes all cells with each other, as attention and the mixer do."""
        return self.network in ("attention", "mixer")

    @property
    def head_dim(self) -> int:
        """Each attention head has this many channels."""
        return self.hidden_size // self.num_attention_heads

    def step_calls(self, iterations: Any) -> Any:
        """Counts the network calls of a supervision step.

        Args:
            iterations: The iterations of all the step's solves, damped ones included, as an int or a tensor.

        Returns:
            The network calls, of the same type.
        """
        if self.fixed_point == "latent":
            return iterations + self.latent_cycles  # each cycle ends with one update of the answer
        if self.fixed_point == "joint":
            return 2 * iterations
        return iterations

    def most_step_calls(self, solver_max_iter: int) -> int:
        """Counts the network calls of a supervision step in which no solve stops early.

        Args:
            solver_max_iter: The most iterations in one solve.

        Returns:
            The most network calls that a step can make.
        """
        num_solves = self.latent_cycles if self.fixed_point == "latent" else 1
        return self.step_calls(num_solves * (solver_max_iter + self.phantom_steps))

    def cut_to(self, calls: int) -> Self:
        """Shortens the supervision step to fit a budget.

        Whole cycles are dropped first, then iterations of the solve, and then damped iterations. One damped iteration
        always stays.

        Args:
            calls: The most network calls that a step may make.

        Returns:
            A copy of this configuration, with `latent_cycles`, `solver_max_iter` and `phantom_steps` lowered as needed.
        """
        shortened = copy.copy(self)
        if self.fixed_point == "latent":
            calls_per_cycle = self.solver_max_iter + self.phantom_steps + 1
            shortened.latent_cycles = max(1, min(self.latent_cycles, calls // calls_per_cycle))
            iterations = calls // shortened.latent_cycles - 1
        elif self.fixed_point == "joint":
            iterations = calls // 2
        else:
            iterations = calls
        shortened.phantom_steps = max(1, min(self.phantom_steps, iterations))
        shortened.solver_max_iter = max(0, min(self.solver_max_iter, iterations - shortened.phantom_steps))
        return shortened

    def check_budget(self) -> None:
        """Checks that `max_calls` allows the shortest possible supervision step.

        A model with an answer y needs one call for the latent and one for the answer. The relaxation network needs one
        for its distances and one for its flow.

        Raises:
            ValueError: If the model needs two network calls for any answer, and `max_calls` is 1.
        """
        needs_two_calls = self.fixed_point != "single" or self.network == "relaxation"
        if needs_two_calls and self.max_calls < 2:
            raise ValueError("max_calls is 1, and this model needs 2 for any answer. Raise it.")

    def check(self) -> None:
        """Checks every field, and the fields that depend on each other.

        Raises:
            ValueError: If a value is impossible. The message names the first such field.
        """
        super().check()
        check_puzzle(self.puzzle)
        self._check_single_fields()
        self._check_network_fields()
        if self.guess_temperature and self.puzzle != "sudoku":
            raise ValueError("Only a Sudoku can be given guesses as clues. Leave guess_temperature at 0.")
        if self.wrong_residual and not self.residual_penalty:
            raise ValueError("wrong_residual is part of residual_penalty, which is 0. Set both, or neither.")
        if self.separate_answer_network and self.fixed_point == "single":
            raise ValueError("fixed_point='single' has no answer to update. Turn off separate_answer_network.")
        if self.num_answer_layers is not None and (self.num_answer_layers < 1 or not self.separate_answer_network):
            raise ValueError("num_answer_layers must be above 0, and needs separate_answer_network.")

    def _check_single_fields(self) -> None:
        """Raises if a number is out of range, or a choice is unknown."""
        self._check_positive("hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers")
        self._check_positive("relaxation_channels", "rms_norm_eps", "rope_theta")
        self._check_positive("latent_cycles", "sharpness", "max_calls")
        self._check_not_negative("attractor_output_scale", "prefix_positions", "halting_weight", "training_noise")
        self._check_not_negative("wrong_residual", "guess_temperature", "noise", "restart_steps")
        self._check_choice("network", ("attention", "mixer", "local", "relaxation"))
        self._check_choice("halting_input", ("mean", "first"))
        self._check_choice("fixed_point", ("joint", "latent", "single"))
        self._check_choice("phantom_start", ("image", "point"))
        self._check_choice("tolerance_for", ("puzzle", "batch"))
        self._check_choice("cross_entropy", ("stablemax", "softmax"))
        self._check_choice("stop_when", ("solved", "converged", "both"))

    def _check_network_fields(self) -> None:
        """Raises if a field does not suit the kind of network."""
        if not self.sees_all_cells:
            if self.attractor_output_scale != 1:
                raise ValueError("attractor_output_scale is for the attention network and the mixer. Leave it at 1.")
            if self.prefix_positions or self.padding_token or self.halting_input != "mean":
                raise ValueError(
                    "prefix_positions, padding_token and halting_input are for attention and the mixer. "
                    "Leave them at their defaults."
                )
        for size in (self.mixer_positions, self.mixer_intermediate_size):
            is_set = size is not None and size > 0
            if is_set != (self.network == "mixer"):
                raise ValueError("Set mixer_positions and mixer_intermediate_size with network='mixer', and only then.")
        if self.network == "attention":
            self._check_heads()
        if self.network == "relaxation":
            requirements = _RELAXATION_REQUIREMENTS.items()
            if any(getattr(self, name) != value for name, value in requirements):
                settings = ", ".join(f"{name}={value!r}" for name, value in requirements)
                raise ValueError(f"The relaxation network needs {settings}.")
