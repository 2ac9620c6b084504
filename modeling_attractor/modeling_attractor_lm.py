"""The Attractor language model: a backbone proposes an output embedding, and an attractor refines it.

    c = backbone(embeddings)            the proposal, from `AttractorModel._propose`
    y* = F(y*), starting from c         the equilibrium, from `AttractorModel._refine` (see `attractor.py`)
    logits = RMSNorm(y*) Eᵀ             with the tied embeddings E, in `AttractorForCausalLM.forward`

The backbone is an ordinary Transformer. The map F is one pass through the attractor's few layers, given c. A *solve*
iterates F until each token's *residual*, ‖F(y) - y‖ / ‖y‖, is within a tolerance.

The *auxiliary losses* are the optional terms of the training loss besides the cross-entropy: the proposal's own
cross-entropy, penalties on the residual and on F's Jacobian, and the *extra losses*, which are registered by name.

The file has the outputs first, then `AttractorModel`, which ends with the norm, and then the models with a head. A
model on a pretrained backbone, called a *graft*, is a subclass that replaces `_propose`. It is in
`modeling_attractor_graft.py`.
"""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import GenerationConfig, PreTrainedConfig
from transformers.cache_utils import Cache
from transformers.modeling_layers import GenericForSequenceClassification, GenericForTokenClassification
from transformers.modeling_outputs import BaseModelOutputWithPast, CausalLMOutputWithPast
from transformers.utils import can_return_tuple
from transformers.utils.deprecation import deprecate_kwarg

from .attention import Collector, Context
from .attractor import Attractor, unrefined
from .cache import check_cache
from .configuration_attractor import AttractorConfig
from .configuration_common import refuse_misplaced
from .decoder import BackboneLayer, Decoder, DecoderForCausalLM, Inputs
from .extensions import LOSSES, missing_package_error
from .generation import SolverGenerationMixin
from .gradients import repeatable_backward, residual_penalty
from .layers import RMSNorm
from .losses import IGNORE_INDEX
from .solver import Solution, SolverChoice, SolverSettings, relative_size

_GRAFT_MODEL_TYPES = ("attractor_graft", "attractor_steps")
# Each of these fields of the configuration adds a term to the training loss.
_AUXILIARY_LOSS_FIELDS = ("proposal_loss_weight", "residual_penalty", "jacobian_penalty", "extra_losses")


@dataclass
class SolverReport:
    """These fields of an output say how the solve went. Each is (batch, length), unless it says otherwise.

    Args:
        solver_iterations: How many iterations each token took. It is 0 at padding.
        solver_residual: ‖F(y) - y‖ / ‖y‖ in the token's last iteration, or infinity if there was none.
        solver_converged: Whether the residual is within the tolerance, or as small as rounding or quantization allows,
            for the token and for all earlier tokens of its document in this call.
        solver_at_floor: Whether rounding or quantization stopped the token short of the tolerance.
        solver_distance: The distance from the proposal to the equilibrium, relative to the equilibrium's norm.
        solver_iterates: (iterations + 1, batch, length, hidden_size), with `output_solver_trace=True`. Entry 0 is the
            start, and entry k is what `solver_max_iter=k` gives, before the final norm.
        solver_iterate_residuals: (iterations, batch, length), with `output_solver_trace=True`. It has the residual of
            each iteration.
        adjoint_iterations: A scalar, with `gradient="implicit"`. Once the backward pass has run, it is the number of
            iterations of the backward solve.
    """

    solver_iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    solver_at_floor: Tensor | None = None
    solver_distance: Tensor | None = None
    solver_iterates: Tensor | None = None
    solver_iterate_residuals: Tensor | None = None
    adjoint_iterations: Tensor | None = None


_SOLVER_REPORT_FIELDS = tuple(field.name for field in dataclasses.fields(SolverReport))


@dataclass
class AttractorModelOutput(SolverReport, BaseModelOutputWithPast):
    """This is the output of `AttractorModel`. It has transformers' usual fields, a `SolverReport` and those below.

    The fields below are set only in training mode, and only if the configuration gives their loss a weight.

    Args:
        jacobian_penalty: (batch, length). An estimate of the squared size of the map's Jacobian.
        proposal_state: (batch, length, hidden_size). The proposal after the final norm, for `proposal_loss_weight`.
        residual_penalty: (batch, length). The squared residual of the last iteration.
        proposal: (batch, length, hidden_size). The proposal before the final norm, for `extra_losses`.
        equilibrium: (batch, length, hidden_size). The equilibrium before the final norm, for `extra_losses`.
    """

    jacobian_penalty: Tensor | None = None
    proposal_state: Tensor | None = None
    residual_penalty: Tensor | None = None
    proposal: Tensor | None = None
    equilibrium: Tensor | None = None


@dataclass
class AttractorCausalLMOutput(SolverReport, CausalLMOutputWithPast):
    """This is the output of `AttractorForCausalLM`. It has transformers' usual fields, a `SolverReport` and two more.

    Args:
        auxiliary_loss: The part of a training `loss` that is not the cross-entropy of the labels.
        extra_losses: Each of the configuration's `extra_losses` by name, as (batch, length), before its weight.
    """

    auxiliary_loss: Tensor | None = None
    extra_losses: dict[str, Tensor] | None = None


class Proposal(NamedTuple):
    """A proposal is what a backbone hands on to the attractor and to the rest of the forward pass.

    Args:
        value: (batch, length, hidden_size). The proposal c.
        context: The positions, the masks and the cache, for the attractor's layers.
        cache: The cache of the whole model, which the forward pass returns.
        hidden_states: The backbone's hidden states, if the caller wants those.
        to_output: The function from a state of the attractor to the input of the output layer, such as the final norm.
    """

    value: Tensor
    context: Context
    cache: Cache | None
    hidden_states: Collector | None
    to_output: Callable[[Tensor], Tensor]


class AttractorPreTrainedModel(Decoder):
    """This is the base class of the Attractor language models."""

    config: AttractorConfig
    _no_split_modules = ["BackboneLayer", "Attractor"]

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Loads a saved Attractor model, whether its backbone is our own or a pretrained one.

        Args:
            pretrained_model_name_or_path: A folder or a Hub repository.
            *args: The further arguments of `PreTrainedModel.from_pretrained`.
            **kwargs: Its keyword arguments. These can override fields of the configuration, such as `solver_tol`.

        Returns:
            The model.

        Raises:
            ValueError: If the source holds another kind of model, which transformers would load with random weights.
        """
        source = pretrained_model_name_or_path
        config = kwargs.get("config")
        if isinstance(config, PreTrainedConfig):
            fields = vars(config) | {"model_type": config.model_type}
        else:
            fields, _ = cls.config_class.get_config_dict(config or source, **kwargs)
        model_type = fields.get("model_type")

        needs_graft_class = model_type in _GRAFT_MODEL_TYPES and cls.config_class.model_type != model_type
        is_attractor_model = "num_backbone_layers" in fields  # This also holds for a subclass with a type of its own.
        if model_type is None or (is_attractor_model and not needs_graft_class):
            return super().from_pretrained(source, *args, **kwargs)
        if needs_graft_class and cls in (AttractorModel, AttractorForCausalLM):
            try:
                from modeling_attractor.runtime.backbone import GRAFT_CLASSES
            except ModuleNotFoundError as error:
                raise missing_package_error("Loading a model on a pretrained backbone with this class") from error
            causal_lm_class = GRAFT_CLASSES[model_type]
            graft_class = causal_lm_class._base_model_class if cls is AttractorModel else causal_lm_class
            return graft_class.from_pretrained(source, *args, **kwargs)
        raise ValueError(
            f"{source} holds a {model_type} model, which {cls.__name__} cannot load. To put an attractor on a "
            "pretrained language model, use AttractorForCausalLM.from_backbone."
        )


class AttractorModel(AttractorPreTrainedModel):
    """This model maps tokens to the normalized equilibrium of the attractor. It has no output layer.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config)
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers = nn.ModuleList(BackboneLayer(config, index) for index in range(config.num_backbone_layers))
        self._add_attractor(config)
        self.norm = RMSNorm(config)
        self.post_init()

    def _add_attractor(self, config: AttractorConfig) -> None:
        """Creates the attractor, if it has any layers, and those extra losses that are modules with parameters."""
        layer_indices = range(config.num_backbone_layers, config.num_hidden_layers)
        self.attractor = Attractor(config, layer_indices) if layer_indices else None
        self.gradient_checkpointing = False
        # Saving sorts the names. Sorting them here too keeps the parameters in one order, so that resuming is exact.
        loss_classes = LOSSES.module_classes(sorted(config.extra_losses or ()))
        self.attractor_losses = nn.ModuleDict({name: loss_class(config) for name, loss_class in loss_classes.items()})

    @can_return_tuple
    @deprecate_kwarg("past_key_values", "5.40.0", new_name="cache")
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        output_attentions: bool | None = None,
        output_hidden_states: bool | None = None,
        output_solver_trace: bool = False,
        solver: SolverChoice | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
        solver_block_size: int | None = None,
        **kwargs: Any,
    ) -> AttractorModelOutput:
        """Runs the backbone, solves for the equilibrium, and normalizes it.

        Each `solver*` argument that is not None overrides the configuration for this call.

        Args:
            input_ids: (batch, length). The tokens.
            attention_mask: (batch, cached tokens + length), with 0 at padding, or a 4-D mask.
            position_ids: (batch, length). Without a mask and a cache, positions that restart mark packed documents.
            cache: The keys and values of earlier tokens. It gains those of the new tokens.
            inputs_embeds: (batch, length, hidden_size). Embeddings to use in place of `input_ids`.
            use_cache: Whether to create a cache if none is passed. By default, one is created in eval mode.
            output_attentions: Whether to return the attention weights of the backbone, and then those of the attractor
                at the equilibrium. This needs `attn_implementation="eager"`.
            output_hidden_states: Whether to return the embeddings, the output of each backbone layer (the last is the
                proposal), and the normalized equilibrium.
            output_solver_trace: Whether to return every iterate and its residual.
            solver: A solver's name, a function or a subclass of `Solver`.
            solver_tol: A token stops when its residual is within this. With 0, exactly `solver_max_iter` iterations
                run.
            solver_max_iter: The most iterations. With 0, the proposal is the result.
            solver_min_iter: The fewest iterations.
            solver_block_size: How many tokens to solve at a time. With 0, all are solved at once.
            **kwargs: Other arguments that trainers pass are ignored. In training, a model with penalties or extra
                losses refuses the backward pass of a loss that leaves them out. A caller that adds those terms itself
                says so with `adds_auxiliary_loss=True`.

        Returns:
            An `AttractorModelOutput`, whose `last_hidden_state` is (batch, length, hidden_size).

        Raises:
            ValueError: If the input is empty or too long, a solver argument is impossible, or the cache does not fit.
            TypeError: If a solver argument is misspelt, or is one that only the configuration takes.
        """
        refuse_misplaced(kwargs, self.config)
        settings = self.config.solver_settings(solver, solver_tol, solver_max_iter, solver_min_iter)
        block_size = self.config.block_size(solver_block_size)
        if torch.compiler.is_exporting() and self.attractor is not None and (settings.tol or block_size):
            raise ValueError(
                "An exported model runs a fixed number of iterations. Set solver_tol=0 and solver_block_size=0."
            )
        inputs = Inputs(
            input_ids,
            attention_mask,
            position_ids,
            cache,
            inputs_embeds,
            use_cache,
            output_attentions,
            output_hidden_states,
        )

        # The attractor may reuse a kernel that is compiled for the backbone, and differentiates it several times.
        with repeatable_backward() if torch.is_grad_enabled() else nullcontext():
            proposal = self._propose(inputs, settings, kwargs)

        # Only a fixed number of iterations can be compiled together with the rest of the model. Decoding and export
        # do that, since each wants one whole graph. Every other call keeps the solve out of the graph.
        is_one_cached_token = proposal.context.cache is not None and proposal.value.shape[1] == 1
        is_decoding = is_one_cached_token and not torch.is_grad_enabled()
        fits_in_graph = settings.tol == 0 and (is_decoding or torch.compiler.is_exporting())
        refine = self._refine if fits_in_graph else self._refine_outside_graph
        solution = refine(proposal, settings, block_size, output_solver_trace)

        last_hidden_state = proposal.to_output(solution.value)
        if self.training and not kwargs.get("adds_auxiliary_loss") and self._auxiliary_loss_fields():
            self._refuse_backward(last_hidden_state)
        return self._build_output(last_hidden_state, proposal, solution)

    def _propose(self, inputs: Inputs, settings: SolverSettings, kwargs: dict[str, Any]) -> Proposal:
        """Embeds the tokens and runs the backbone's layers once. `kwargs` are the extra arguments of `forward`."""
        hidden = self._embed(inputs)
        if inputs.cache is not None and self.attractor is not None:
            check_cache(inputs.cache, self.config, will_solve=settings.max_iter > 0)
        context = self._build_context(hidden, inputs)
        hidden_states = self._hidden_state_collector(inputs)

        drafted = kwargs.get("drafted")
        if drafted is not None:
            # Assisted generation has already run the backbone on these tokens, while it drafted them. `drafted` holds
            # that run's keys and values, and its proposal.
            drafted.fill_cache(inputs.cache)
            hidden = drafted.proposal
        else:
            for layer in self.layers:
                if hidden_states is not None:
                    hidden_states.append(hidden)
                hidden = layer(hidden, context)
        if hidden_states is not None and self.attractor is not None:
            hidden_states.append(hidden)
        return Proposal(hidden, context, context.cache, hidden_states, self.norm)

    def _refine(self, proposal: Proposal, settings: SolverSettings, block_size: int, trace: bool) -> Solution:
        """Solves for the equilibrium. A model without an attractor keeps its proposal.

        `block_size` tokens are solved at a time, or all at once if it is 0. With `trace`, every iterate is kept.
        """
        if self.attractor is not None:
            return self.attractor(proposal.value, proposal.context, settings, block_size, trace)
        # Like padding, every token is then reported as converged in 0 iterations.
        needs_solving = proposal.value.new_zeros((1, 1), dtype=torch.bool)
        return unrefined(proposal.value, needs_solving, trace)

    @torch.compiler.disable
    def _refine_outside_graph(self, *args: Any) -> Solution:
        """Calls `_refine` uncompiled, since the data decide how long it loops. Compiled layers in it stay compiled."""
        return self._refine(*args)

    def _build_output(self, last_hidden_state: Tensor, proposal: Proposal, solution: Solution) -> AttractorModelOutput:
        """Gathers the result, the solver's report, and in training what the auxiliary losses need."""
        equilibrium = solution.value.detach()
        correction = equilibrium - proposal.value.detach().to(equilibrium.device)
        hidden_states = proposal.hidden_states
        attentions = proposal.context.attentions

        config = self.config
        trains_attractor = self.training and self.attractor is not None
        has_proposal_loss = trains_attractor and config.proposal_loss_weight
        has_residual_penalty = trains_attractor and config.residual_penalty
        has_extra_losses = self.training and config.extra_losses
        return AttractorModelOutput(
            last_hidden_state=last_hidden_state,
            cache=proposal.cache,
            hidden_states=None if hidden_states is None else (*hidden_states, last_hidden_state),
            attentions=None if attentions is None else tuple(attentions),
            solver_iterations=solution.iterations,
            solver_residual=solution.residual,
            solver_converged=solution.converged,
            solver_at_floor=solution.at_floor,
            solver_distance=relative_size(correction, equilibrium),
            solver_iterates=solution.iterates,
            solver_iterate_residuals=solution.iterate_residuals,
            adjoint_iterations=solution.adjoint_iterations,
            jacobian_penalty=solution.jacobian_penalty,
            proposal_state=proposal.to_output(proposal.value) if has_proposal_loss else None,
            residual_penalty=residual_penalty(solution) if has_residual_penalty else None,
            proposal=proposal.value if has_extra_losses else None,
            equilibrium=solution.value if has_extra_losses else None,
        )

    def _auxiliary_loss_fields(self) -> list[str]:
        """Returns the fields of the configuration that add a term to this model's training loss."""
        # The other terms are about the solve, so a model without an attractor has only its extra losses.
        names = _AUXILIARY_LOSS_FIELDS if self.attractor is not None else ("extra_losses",)
        return [name for name in names if getattr(self.config, name)]

    @torch.compiler.disable
    def _refuse_backward(self, output: Tensor) -> None:
        """Makes a backward pass through `output` raise. A forward pass alone trains nothing, and so is allowed.

        It is called when the model has auxiliary losses and the caller has not said that it adds them. A trainer that
        computes its own loss from the logits would otherwise drop them in silence.
        """
        names = self._auxiliary_loss_fields()
        turned_off = ", ".join(f"{name}={None if name == 'extra_losses' else 0}" for name in names)

        def refuse(_gradient: Tensor) -> None:
            raise ValueError(
                f"This model trains with {' and '.join(names)}, and this loss leaves that out. Pass labels to "
                "AttractorForCausalLM and use its own loss (in a subclass of TRL's SFTTrainer: compute_loss = "
                f"transformers.Trainer.compute_loss). Or, to train without, load the model with {turned_off}."
            )

        if output.requires_grad:
            output.register_hook(refuse)


class AttractorForCausalLM(AttractorPreTrainedModel, DecoderForCausalLM, SolverGenerationMixin):
    """This is the Attractor language model with its output layer, which predicts each next token.

    Args:
        config: The model's configuration.
    """

    generation_config: GenerationConfig

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config)
        self.model = AttractorModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self._adopt_generation_config(self.generation_config)
        self.post_init()

    @staticmethod
    def from_backbone(backbone: Any, **settings: Any) -> "AttractorForCausalLM":
        """Puts a new attractor on a pretrained causal language model. At first, the result has that model's logits.

        Args:
            backbone: A Hub repository (optionally as "name@revision"), a folder, or a loaded model.
            **settings: Fields of `GraftConfig`, such as `hidden_size` or `solver_tol`. For a repository or a folder,
                also `dtype`, `device_map`, `attn_implementation`, `quantization_config`, `trust_remote_code`,
                `revision`, `token`, `cache_dir` and `local_files_only`, as in `from_pretrained`. The attractor's
                initial weights depend only on `seed`, which is 0 by default. So an adapter that was trained on them
                also fits the result of the next call.

        Returns:
            The model, in eval mode unless `backbone` is a model in training mode.

        Raises:
            ValueError: If a setting is unknown or impossible, or if the backbone cannot be reproduced exactly.
            FileNotFoundError: If there is no model of that name.
            ModuleNotFoundError: If this class runs from a model's saved code, and the package is not installed.
        """
        try:
            from modeling_attractor.runtime.backbone import from_backbone
        except ModuleNotFoundError as error:
            raise missing_package_error("from_backbone") from error
        return from_backbone(backbone, **settings)

    @can_return_tuple
    @deprecate_kwarg("past_key_values", "5.40.0", new_name="cache")
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        use_cache: bool | None = None,
        logits_to_keep: int | Tensor = 0,
        skip_logits: bool = False,
        solver: SolverChoice | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
        solver_block_size: int | None = None,
        extra_labels: dict[str, Tensor] | None = None,
        **kwargs: Any,
    ) -> AttractorCausalLMOutput:
        """Computes the logits of the next tokens, and the loss if there are labels.

        Each `solver*` argument that is not None overrides the configuration for this call.

        Args:
            input_ids: (batch, length). The tokens.
            attention_mask: (batch, cached tokens + length), with 0 at padding, or a 4-D mask.
            position_ids: (batch, length). Without a mask and a cache, positions that restart mark packed documents.
            cache: The keys and values of earlier tokens. It gains those of the new tokens.
            inputs_embeds: (batch, length, hidden_size). Embeddings to use in place of `input_ids`.
            labels: (batch, length). The tokens to score, with -100 for those to leave out. They are shifted here. The
                loss is their mean cross-entropy, or 0 if all are left out.
            use_cache: Whether to create a cache if none is passed. By default, one is created in eval mode.
            logits_to_keep: For how many of the last positions to return logits, or a tensor of positions. 0 means all.
            skip_logits: Whether to return only the loss. It is then computed in chunks, which saves most of the output
                layer's memory.
            solver: A solver's name, a function or a subclass of `Solver`.
            solver_tol: A token stops when its residual is within this. With 0, exactly `solver_max_iter` iterations
                run.
            solver_max_iter: The most iterations. With 0, the proposal is decoded.
            solver_min_iter: The fewest iterations.
            solver_block_size: How many tokens to solve at a time. With 0, all are solved at once.
            extra_labels: Labels for some of the configuration's `extra_losses`, by name. They are not shifted. A loss
                without labels of its own gets the next tokens.
            **kwargs: `shift_labels` are labels that are already shifted. `num_items_in_batch` is the number by which to
                divide the summed loss, in place of the number of labels. The rest goes to `AttractorModel.forward`,
                such as `output_hidden_states` and `output_solver_trace`.

        Returns:
            An `AttractorCausalLMOutput`, whose `logits` are (batch, length, vocab_size).

        Raises:
            ValueError: If the input is empty or too long, a solver argument is impossible, the cache does not fit, or
                `skip_logits` is set without labels.
            TypeError: If a solver argument is misspelt, or is one that only the configuration takes.
        """
        targets = self._pop_targets(labels, kwargs, skip_logits)
        if targets is not None:
            kwargs["adds_auxiliary_loss"] = True
        kwargs["return_dict"] = True
        outputs = self.model(
            input_ids,
            attention_mask,
            position_ids,
            cache,
            inputs_embeds,
            use_cache,
            solver=solver,
            solver_tol=solver_tol,
            solver_max_iter=solver_max_iter,
            solver_min_iter=solver_min_iter,
            solver_block_size=solver_block_size,
            **kwargs,
        )
        logits, loss = self._logits_and_loss(self._head_input(outputs), targets, logits_to_keep, skip_logits)

        auxiliary_loss = None
        extra_losses: dict[str, Tensor] = {}
        if targets is not None:
            extra_losses = self._extra_losses(outputs, targets.token_ids, extra_labels or {})
            terms = self._auxiliary_terms(outputs, targets.token_ids, extra_losses, extra_labels or {})
            if terms:
                auxiliary_loss = sum(term.to(loss.device) for term in terms) / targets.divisor.to(loss)
                loss = loss + auxiliary_loss
        return AttractorCausalLMOutput(
            loss=loss,
            logits=logits,
            cache=outputs.cache,
            hidden_states=outputs.hidden_states,
            attentions=outputs.attentions,
            auxiliary_loss=auxiliary_loss,
            extra_losses=extra_losses or None,
            **{name: getattr(outputs, name) for name in _SOLVER_REPORT_FIELDS},
        )

    def _head_input(self, outputs: AttractorModelOutput) -> Tensor:
        """Returns what the logits are computed from."""
        return outputs.last_hidden_state

    def _extra_losses(
        self, outputs: AttractorModelOutput, target_ids: Tensor, extra_labels: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """Computes each of the configuration's `extra_losses` as (batch, length), with 0 where there is no label.

        A loss takes its labels from `extra_labels`, or else uses `target_ids`, which are the next tokens.
        """
        names = sorted(self.config.extra_losses or ())
        unknown = extra_labels.keys() - set(names)
        if unknown:
            raise ValueError(f"extra_labels has {min(unknown)!r}, which is not in the configuration's extra_losses.")
        if outputs.equilibrium is None:  # The model is in eval mode, or has no extra losses.
            return {}

        losses = {}
        modules = self.model.attractor_losses
        for name in names:
            loss_function = modules[name] if name in modules else LOSSES[name]
            labels = extra_labels.get(name, target_ids).to(outputs.equilibrium.device)
            token_losses = loss_function(self, outputs, labels)
            shape = getattr(token_losses, "shape", None)
            if shape != target_ids.shape:
                raise ValueError(
                    f"The loss {name!r} must return one value a token, {target_ids.shape}, and not {shape}."
                )
            losses[name] = token_losses.where(labels != IGNORE_INDEX, 0)
        return losses

    def _auxiliary_terms(
        self,
        outputs: AttractorModelOutput,
        target_ids: Tensor,
        extra_losses: dict[str, Tensor],
        extra_labels: dict[str, Tensor],
    ) -> list[Tensor]:
        """Returns the terms of the loss besides the cross-entropy, each weighted and summed over the batch."""
        config = self.config
        assert outputs.solver_iterations is not None
        target_ids = target_ids.to(outputs.solver_iterations.device)

        terms = []
        if outputs.jacobian_penalty is not None:
            is_labelled = target_ids != IGNORE_INDEX
            terms.append(config.jacobian_penalty * (outputs.jacobian_penalty * is_labelled).sum())
        if outputs.residual_penalty is not None:
            all_labels = [target_ids, *(labels.to(target_ids) for labels in extra_labels.values())]
            penalty = _summed_residual_penalty(outputs.residual_penalty, outputs.solver_iterations, all_labels)
            terms.append(config.residual_penalty * penalty)
        if outputs.proposal_state is not None:
            terms.append(config.proposal_loss_weight * self._summed_loss(outputs.proposal_state, None, target_ids))
        weights = config.extra_losses or {}
        terms.extend(weights[name] * token_losses.sum() for name, token_losses in extra_losses.items())
        return terms

    def _adopt_generation_config(self, source: GenerationConfig) -> None:
        """Sets this model's generation config to a copy of `source` that has no private fields.

        A private field can mark a generation config as derived from the model's configuration. Loading would then drop
        the solver arguments that a user has saved in it.
        """
        fields = {name: value for name, value in source.to_diff_dict().items() if not name.startswith("_")}
        self.generation_config = GenerationConfig(**fields)


def _summed_residual_penalty(penalties: Tensor, iterations: Tensor, all_labels: list[Tensor]) -> Tensor:
    """Sums the tokens' residual penalties, such that each labelled position counts once. All are (batch, length).

    A label also rests on the unlabelled tokens before it. So each label carries the mean penalty of its row's tokens,
    up to the row's last label. That makes the sum independent of how rows are batched.
    """
    is_labelled = torch.stack([labels != IGNORE_INDEX for labels in all_labels]).any(0)
    is_up_to_last_label = is_labelled.flip(1).cumsum(1).flip(1) > 0
    is_counted = is_up_to_last_label & (iterations > 0)  # Padding has no iterations.
    row_means = torch.where(is_counted, penalties, 0).sum(1) / is_counted.sum(1).clamp_min(1)
    return (row_means * is_labelled.sum(1)).sum()


# The two classes below skip the constructors of transformers' generic heads. Those would build the base model through
# `AutoModel`, which asks again whether to trust remote code.


class AttractorForSequenceClassification(GenericForSequenceClassification, AttractorPreTrainedModel):
    """This model classifies each row by the equilibrium of its last token.

    Args:
        config: The model's configuration, with `num_labels`.
    """

    def __init__(self, config: AttractorConfig) -> None:
        AttractorPreTrainedModel.__init__(self, config)
        self.num_labels = config.num_labels
        self.model = AttractorModel(config)
        self.score = nn.Linear(config.hidden_size, config.num_labels, bias=False)
        self.post_init()


class AttractorForTokenClassification(GenericForTokenClassification, AttractorPreTrainedModel):
    """This model classifies each token by its equilibrium, which depends only on the tokens up to it.

    Args:
        config: The model's configuration, with `num_labels` and optionally `classifier_dropout`.
    """

    def __init__(self, config: AttractorConfig) -> None:
        AttractorPreTrainedModel.__init__(self, config)
        self.num_labels = config.num_labels
        self.model = AttractorModel(config)
        self.dropout = nn.Dropout(getattr(config, "classifier_dropout", None) or 0.0)
        self.score = nn.Linear(config.hidden_size, config.num_labels)
        self.post_init()
