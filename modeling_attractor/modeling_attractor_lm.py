"""What the language model returns: transformers' usual fields, then the solver's report.

The Attractor language model: backbone, then solver, then the tied unembedding.
"""

import dataclasses
from collections.abc import Callable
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

from .attention import Collected, Context
from .attractor import Attractor
from .cache import check_cache
from .configuration_attractor import AttractorConfig
from .configuration_common import refuse_misplaced
from .decoder import BackboneLayer, Decoder, DecoderForCausalLM, Inputs
from .extensions import LOSSES, needs_package
from .generation import SolverGeneration
from .gradients import for_an_adjoint, residual_penalty
from .layers import RMSNorm
from .losses import IGNORE_INDEX
from .solver import Solution, SolverChoice, SolverSettings, iterate, relative_size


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


_REPORTED = tuple(field.name for field in dataclasses.fields(SolverReport))


class Proposal(NamedTuple):
    """What a backbone hands to the attractor."""

    value: Tensor  # (batch, length, width)
    context: Context
    cache: Cache | None  # the whole model's
    hidden_states: Collected | None  # up to the backbone's last
    read: Callable[[Tensor], Tensor]  # from a state of the attractor to what the output layer takes


class AttractorPreTrainedModel(Decoder):
    config: AttractorConfig
    _no_split_modules = ["BackboneLayer", "Attractor"]

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        source, given = pretrained_model_name_or_path, kwargs.get("config")
        if isinstance(given, PreTrainedConfig):
            fields = vars(given) | {"model_type": given.model_type}
        else:
            fields = cls.config_class.get_config_dict(given or source, **kwargs)[0]
        kind = fields.get("model_type")
        is_other_graft = kind == "attractor_graft" != cls.config_class.model_type
        if kind is None or ("num_backbone_layers" in fields and not is_other_graft):
            return super().from_pretrained(source, *args, **kwargs)
        if is_other_graft and cls in (AttractorModel, AttractorForCausalLM):
            try:
                from modeling_attractor.modeling_attractor_graft import GraftForCausalLM, GraftModel
            except ModuleNotFoundError as error:
                raise needs_package("Loading a model on a pretrained backbone with this class") from error
            graft_class = GraftModel if cls is AttractorModel else GraftForCausalLM
            return graft_class.from_pretrained(source, *args, **kwargs)
        raise ValueError(
            f"{source} holds a {kind} model, which {cls.__name__} cannot load. To put an attractor on a pretrained "
            "language model, use AttractorForCausalLM.from_backbone."
        )


class AttractorModel(AttractorPreTrainedModel):
    """Maps tokens to the normalized equilibrium of the attractor."""

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config)
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers = nn.ModuleList(BackboneLayer(config, index) for index in range(config.num_backbone_layers))
        self._add_attractor(config)
        self.norm = RMSNorm(config)
        self.post_init()

    def _add_attractor(self, config: AttractorConfig) -> None:
        looped = range(config.num_backbone_layers, config.num_hidden_layers)
        self.attractor, self.gradient_checkpointing = Attractor(config, looped) if looped else None, False
        weighted = LOSSES.with_weights(sorted(config.extra_losses or ()))  # as saving does, so that resuming is exact
        self.attractor_losses = nn.ModuleDict({name: loss(config) for name, loss in weighted.items()})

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
        """The `solver*` arguments override the configuration for this call.

        `hidden_states` are the embeddings, each backbone layer's output (the last is the proposal), and the
        normalized equilibrium. `attentions` are the backbone's, then the attractor's at the equilibrium.

        In training, a model with penalties or extra losses refuses a backward pass from a loss that was computed
        without them. A caller that adds those terms itself says so with `adds_auxiliary_loss=True`.
        """
        refuse_misplaced(kwargs, self.config)
        settings = self.config.solver_settings(solver, solver_tol, solver_max_iter, solver_min_iter)
        block_size = self.config.block_size(solver_block_size)
        if torch.compiler.is_exporting() and self.attractor is not None and (settings.tol or block_size):
            raise ValueError("An exported model makes a fixed number of passes. Set solver_tol=0, solver_block_size=0.")
        wanted = output_attentions, output_hidden_states
        inputs = Inputs(input_ids, attention_mask, position_ids, cache, inputs_embeds, use_cache, *wanted)
        with for_an_adjoint():  # the attractor may share what is compiled here
            proposal, context, cache, hidden_states, read = self._propose(inputs, settings, kwargs)
        # Only a fixed number of passes can be compiled or exported with the rest.
        is_decoding = context.cache is not None and proposal.shape[1] == 1 and not torch.is_grad_enabled()
        is_one_graph = settings.tol == 0 and (is_decoding or torch.compiler.is_exporting())
        refine = self._refine if is_one_graph else self._refine_between_graphs
        solution = refine(proposal, context, settings, block_size, output_solver_trace)
        last_hidden_state = read(solution.value)
        if self.training and not kwargs.get("adds_auxiliary_loss") and self._auxiliary_settings():
            self._refuse_backward(last_hidden_state)

        equilibrium = solution.value.detach()
        moved = equilibrium - proposal.detach().to(equilibrium.device)
        config, trains = self.config, self.training and self.attractor is not None
        return AttractorModelOutput(
            last_hidden_state=last_hidden_state,
            cache=cache,
            hidden_states=None if hidden_states is None else (*hidden_states, last_hidden_state),
            attentions=None if context.attentions is None else tuple(context.attentions),
            solver_iterations=solution.iterations,
            solver_residual=solution.residual,
            solver_converged=solution.converged,
            solver_at_floor=solution.at_floor,
            solver_distance=relative_size(moved, equilibrium),
            solver_iterates=solution.iterates,
            solver_iterate_residuals=solution.iterate_residuals,
            adjoint_iterations=solution.adjoint_iterations,
            jacobian_penalty=solution.jacobian_penalty,
            proposal_state=read(proposal) if trains and config.proposal_loss_weight else None,
            residual_penalty=residual_penalty(solution) if trains and config.residual_penalty else None,
            **{"proposal": proposal, "equilibrium": solution.value} if self.training and config.extra_losses else {},
        )

    def _propose(self, inputs: Inputs, settings: SolverSettings, options: dict[str, Any]) -> Proposal:
        hidden, drafted = self._embed(inputs), options.get("drafted")  # with that, the backbone has run already
        if inputs.cache is not None and self.attractor is not None:
            check_cache(inputs.cache, self.config, solves=settings.max_iter > 0)
        context, hidden_states = self._open(hidden, inputs)
        for layer in self.layers if drafted is None else ():
            if hidden_states is not None:
                hidden_states.append(hidden)
            hidden = layer(hidden, context)
        if hidden_states is not None and self.attractor is not None:
            hidden_states.append(hidden)
        proposal = hidden if drafted is None else drafted.fill(inputs.cache)
        return Proposal(proposal, context, context.cache, hidden_states, self.norm)

    def _auxiliary_settings(self) -> list[str]:
        """Returns the fields of the configuration that add a term to this model's training loss."""
        names = ("proposal_loss_weight", "residual_penalty", "jacobian_penalty", "extra_losses")
        return [name for name in names if self.attractor is not None and getattr(self.config, name)]

    @torch.compiler.disable
    def _refuse_backward(self, output: Tensor) -> None:
        """Makes a backward pass through `output` raise. A forward pass alone trains nothing, and so is fine."""
        names = self._auxiliary_settings()
        turned_off = ", ".join(f"{name}={None if name == 'extra_losses' else 0}" for name in names)

        def refuse(_gradient: Tensor) -> None:
            raise ValueError(
                f"This model trains with {' and '.join(names)}, and this loss leaves that out. Pass labels to "
                "AttractorForCausalLM and use its own loss (in a subclass of TRL's SFTTrainer: compute_loss = "
                f"transformers.Trainer.compute_loss). Or, to train without, load the model with {turned_off}."
            )

        if output.requires_grad:
            output.register_hook(refuse)

    # How long the loop runs depends on the data, which a graph cannot hold. Compiled layers inside it stay compiled.
    @torch.compiler.disable
    def _refine_between_graphs(self, *arguments: Any) -> Solution:
        return self._refine(*arguments)

    def _refine(
        self, proposal: Tensor, context: Context, settings: SolverSettings, block_size: int, trace: bool
    ) -> Solution:
        if self.attractor is not None:
            return self.attractor(proposal, context, settings, block_size, trace)
        nothing_to_solve = proposal.new_zeros((1, 1), dtype=torch.bool)
        return iterate(lambda y: y, proposal, SolverSettings(max_iter=0), real=nothing_to_solve, trace=trace)


class AttractorForCausalLM(AttractorPreTrainedModel, DecoderForCausalLM, SolverGeneration):
    generation_config: GenerationConfig

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config)
        self.model = AttractorModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self._generate_as(self.generation_config)
        self.post_init()

    @staticmethod
    def from_backbone(backbone: Any, **settings: Any) -> "AttractorForCausalLM":
        """Puts an attractor on a pretrained causal model: a Hub name, a folder, or a loaded model.

        It starts as that model exactly. `settings` are fields of `GraftConfig`, such as `hidden_size` or `solver_tol`,
        and for a name or a folder also `from_pretrained`'s `dtype`, `revision`, `trust_remote_code` and the like.
        The first weights follow from `seed` (0) alone, so that an adapter trained on them fits the next call's too.
        """
        try:
            from modeling_attractor.runtime.backbone import graft
        except ModuleNotFoundError as error:
            raise needs_package("from_backbone") from error
        return graft(backbone, **settings)

    def _generate_as(self, other: GenerationConfig) -> None:
        """Loading drops a user's solver values from one that is marked as made from the model's configuration."""
        fields = other.to_diff_dict()
        self.generation_config = GenerationConfig(**{name: fields[name] for name in fields if name[0] != "_"})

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
        """Takes the arguments of `AttractorModel.forward` too.

        `labels` are shifted here; `shift_labels` are taken as they are. The loss is their sum divided by
        `num_items_in_batch`, or else their mean, and 0 if all are masked. With `skip_logits=True` it is computed
        in chunks and no logits are returned, which saves most of the memory of the output layer.
        `extra_labels` maps names in `extra_losses` to labels of their own, which are not shifted.
        """
        targets, items = self._targets(labels, kwargs, skip_logits)
        kwargs |= {"solver": solver, "solver_tol": solver_tol, "solver_block_size": solver_block_size}
        kwargs |= {"solver_max_iter": solver_max_iter, "solver_min_iter": solver_min_iter}
        kwargs |= {"return_dict": True}
        if targets is not None:
            kwargs["adds_auxiliary_loss"] = True
        outputs = self.model(input_ids, attention_mask, position_ids, cache, inputs_embeds, use_cache, **kwargs)
        logits, loss = self._decode(outputs.last_hidden_state, targets, items, logits_to_keep, skip_logits)
        auxiliary, extra = None, {} if targets is None else self._extra_losses(outputs, targets, extra_labels or {})
        if targets is not None and (terms := self._auxiliary_terms(outputs, targets, extra, extra_labels or {})):
            auxiliary = sum(term.to(loss.device) for term in terms) / items.to(loss)
            loss = loss + auxiliary
        return AttractorCausalLMOutput(
            loss=loss,
            logits=logits,
            cache=outputs.cache,
            hidden_states=outputs.hidden_states,
            attentions=outputs.attentions,
            auxiliary_loss=auxiliary,
            extra_losses=extra or None,
            **{name: getattr(outputs, name) for name in _REPORTED},
        )

    def _extra_losses(self, outputs: AttractorModelOutput, targets: Tensor, own: dict[str, Tensor]) -> dict[str, Any]:
        found, weighted = {}, self.model.attractor_losses
        if unknown := own.keys() - (self.config.extra_losses or {}).keys():
            raise ValueError(f"extra_labels has {min(unknown)!r}, which is not in the configuration's extra_losses.")
        for name in sorted(self.config.extra_losses or ()) if outputs.equilibrium is not None else ():
            labels = own.get(name, targets).to(outputs.equilibrium.device)  # type: ignore[union-attr]
            losses = (weighted if name in weighted else LOSSES)[name](self, outputs, labels)
            if (shape := getattr(losses, "shape", None)) != targets.shape:
                raise ValueError(f"The loss {name!r} must return one value a token, {targets.shape}, and not {shape}.")
            found[name] = losses.where(labels != IGNORE_INDEX, 0)
        return found

    def _auxiliary_terms(self, outputs: AttractorModelOutput, targets: Tensor, extra: Any, own: Any) -> list[Tensor]:
        terms, targets = [], targets.to(outputs.solver_iterations.device)  # type: ignore[union-attr]
        if outputs.jacobian_penalty is not None:
            terms.append(self.config.jacobian_penalty * (outputs.jacobian_penalty * (targets != IGNORE_INDEX)).sum())
        if outputs.residual_penalty is not None and outputs.solver_iterations is not None:
            # A label rests on the unlabelled tokens before it too. So each one carries the mean over its row's
            # tokens, up to the last label, which makes the sum independent of how rows are batched.
            labelled = torch.stack([each.to(targets) != IGNORE_INDEX for each in (targets, *own.values())]).any(0)
            counted = (labelled.flip(1).cumsum(1).flip(1) > 0) & (outputs.solver_iterations > 0)
            means = torch.where(counted, outputs.residual_penalty, 0).sum(1) / counted.sum(1).clamp_min(1)
            terms.append(self.config.residual_penalty * (means * labelled.sum(1)).sum())
        if outputs.proposal_state is not None:
            terms.append(self.config.proposal_loss_weight * self._summed_loss(outputs.proposal_state, None, targets))
        return terms + [(self.config.extra_losses or {})[name] * losses.sum() for name, losses in extra.items()]


# The generic heads would build their model through AutoModel, which asks again whether to trust remote code.
class AttractorForSequenceClassification(GenericForSequenceClassification, AttractorPreTrainedModel):
    """Scores the equilibrium of each row's last token."""

    def __init__(self, config: AttractorConfig) -> None:
        AttractorPreTrainedModel.__init__(self, config)
        self.model, self.num_labels = AttractorModel(config), config.num_labels
        self.score = nn.Linear(config.hidden_size, config.num_labels, bias=False)
        self.post_init()


class AttractorForTokenClassification(GenericForTokenClassification, AttractorPreTrainedModel):
    """Scores each token's equilibrium, which has seen only the tokens up to it."""

    def __init__(self, config: AttractorConfig) -> None:
        AttractorPreTrainedModel.__init__(self, config)
        self.model, self.num_labels = AttractorModel(config), config.num_labels
        self.dropout = nn.Dropout(getattr(config, "classifier_dropout", None) or 0.0)
        self.score = nn.Linear(config.hidden_size, config.num_labels)
        self.post_init()
