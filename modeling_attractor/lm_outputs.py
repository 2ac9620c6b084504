"""What the language model returns: transformers' usual fields, then the solver's report."""

from dataclasses import dataclass

from torch import Tensor
from transformers.modeling_outputs import BaseModelOutputWithPast, CausalLMOutputWithPast


@dataclass
class SolverReport:
    """Each field is (batch, length), over all input positions, unless it says otherwise.

    Args:
        solver_iterations: Applications of the map. 0 at padding.
        solver_residual: `‖F(y) - y‖ / ‖y‖` at the last of them; infinite if there was none.
        solver_converged: The residual is within the tolerance, or as small as rounding or quantization allows, and so
            it is for all earlier tokens of the document in this call.
        solver_at_floor: Such noise stopped the token short of the tolerance.
        solver_distance: From the proposal to the equilibrium, relative to the equilibrium's norm.
        solver_iterates: With `output_solver_trace=True`, (passes + 1, batch, length, width), before the final norm.
            Entry 0 is the start, and entry k is what a cap of k iterations gives.
        solver_iterate_residuals: With `output_solver_trace=True`, (passes, batch, length): the residual of each pass.
        adjoint_iterations: With `gradient="implicit"`, one number: the passes of the backward solve, once it has run.
    """

    solver_iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    solver_at_floor: Tensor | None = None
    solver_distance: Tensor | None = None
    solver_iterates: Tensor | None = None
    solver_iterate_residuals: Tensor | None = None
    adjoint_iterations: Tensor | None = None


@dataclass
class AttractorModelOutput(SolverReport, BaseModelOutputWithPast):
    """These are there in training, if the configuration gives them a weight in the loss.

    Args:
        jacobian_penalty, residual_penalty: (batch, length).
        proposal_state: (batch, length, width): the proposal, through the final norm.
        proposal, equilibrium: (batch, length, width), before the final norm, for `extra_losses`.
    """

    jacobian_penalty: Tensor | None = None
    proposal_state: Tensor | None = None
    residual_penalty: Tensor | None = None
    proposal: Tensor | None = None
    equilibrium: Tensor | None = None


@dataclass
class AttractorCausalLMOutput(SolverReport, CausalLMOutputWithPast):
    """`auxiliary_loss` is the part of a training `loss` that is not the labels' cross-entropy.
    `extra_losses` has each of those by name, unweighted, as (batch, length).
    """

    auxiliary_loss: Tensor | None = None
    extra_losses: dict[str, Tensor] | None = None
