"""What our models add to `generate`: a stop at the context, the solver's arguments and report, and drafts.

transformers has no public way to any of these. The four methods with an underscore are those that it leaves to
subclasses; nothing here calls one but through `super`.
"""

import warnings
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, GenerationMixin
from transformers.generation import GenerateBeamDecoderOnlyOutput, GenerateDecoderOnlyOutput

from .attention import Context
from .configuration_common import LANGUAGE_SOLVER_ARGUMENTS, refuse_misplaced
from .drafting import Drafter
from .extensions import needs_package

# With their values at padding.
_REPORTED = {"solver_iterations": 0, "solver_residual": 0.0, "solver_converged": True, "solver_at_floor": False}


@dataclass
class GeneratedReport:
    """Each is (sequences, new tokens): the solve whose result the token was chosen from."""

    solver_iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    solver_at_floor: Tensor | None = None


@dataclass
class AttractorGenerateOutput(GeneratedReport, GenerateDecoderOnlyOutput):
    pass


@dataclass
class AttractorGenerateBeamOutput(GeneratedReport, GenerateBeamDecoderOnlyOutput):
    pass


_WITH_REPORT = {
    GenerateDecoderOnlyOutput: AttractorGenerateOutput,
    GenerateBeamDecoderOnlyOutput: AttractorGenerateBeamOutput,
}


@dataclass
class _Call:
    config: Any = None
    prompt_length: int = 0
    steps: list[list[Tensor]] = field(default_factory=list)

    def report(self, output: Any) -> dict[str, Tensor]:
        new = output.sequences[:, self.prompt_length :]
        columns = [torch.cat(steps, dim=1).to(new.device)[:, : new.shape[1]] for steps in zip(*self.steps, strict=True)]
        if (beams := output.get("beam_indices")) is not None:
            columns, padding = [column.gather(0, beams.long().clamp_min(0)) for column in columns], beams < 0
        else:
            end_tokens = self.config.eos_token_id
            ends = new < 0 if end_tokens is None else torch.isin(new, torch.as_tensor(end_tokens, device=new.device))
            padding = ends.cumsum(dim=1) > ends.long()
        return {name: each.masked_fill(padding, _REPORTED[name]) for name, each in zip(_REPORTED, columns, strict=True)}


_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)  # not on the model, which threads may share


class GenerationInContext(GenerationMixin):
    @staticmethod
    def create_masks_for_generate(
        config: Any, inputs_embeds: Tensor, attention_mask: Any, cache: Any, position_ids: Any = None, **_: Any
    ) -> dict[str, Any]:
        """For a static cache. transformers' own cannot read `layer_types=None`."""
        masks = Context.build(config, inputs_embeds, attention_mask, position_ids, cache).masks
        return {kind: mask.form for kind, mask in masks.items()}

    def init_continuous_batching(self, *args: Any, **kwargs: Any) -> Any:
        try:
            from modeling_attractor.runtime.batching import manager_of
        except ModuleNotFoundError as error:
            raise needs_package("Continuous batching") from error
        return manager_of(self, *args, **kwargs)

    def generate_batch(self, inputs: list[list[int]], generation_config: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Takes generation settings and the solver's arguments as keywords, which transformers would drop."""
        try:
            from modeling_attractor.runtime.batching import batch_settings
        except ModuleNotFoundError as error:
            raise needs_package("generate_batch") from error
        config, kwargs = batch_settings(self, inputs, generation_config, kwargs)
        return super().generate_batch(inputs, config, *args, **kwargs)

    def _prepare_generation_config(
        self, generation_config: GenerationConfig | None, **kwargs: Any
    ) -> tuple[GenerationConfig, dict[str, Any]]:
        generation_config, model_kwargs = super()._prepare_generation_config(generation_config, **kwargs)
        if generation_config.max_new_tokens and generation_config.max_length == self.config.max_position_embeddings:
            generation_config.max_length = None  # it was only the default, and is no conflict to warn about
        generation_config.prompt_mask = model_kwargs.get("attention_mask")
        return generation_config, model_kwargs

    def _prepare_generated_length(self, generation_config: GenerationConfig, **kwargs: Any) -> GenerationConfig:
        """Stops at the context, where going on would raise."""
        mask = vars(generation_config).pop("prompt_mask", None)
        generation_config = super()._prepare_generated_length(generation_config=generation_config, **kwargs)
        given, context = kwargs["input_ids_length"], self.config.max_position_embeddings
        prompt, asked = max(given, kwargs["inputs_tensor"].shape[1]), generation_config.max_length - given
        if prompt + asked > context + 1 and mask is not None:  # the last token is never fed back
            prompt = int(mask.sum(dim=1).max())
        if prompt <= context < prompt + asked - 1:
            room = max(1, context - prompt)
            warnings.warn(
                f"The context of {context} tokens (max_position_embeddings) ends this after {room} new ones, "
                f"and not {asked}.",
                stacklevel=2,
            )
            generation_config.max_length, generation_config.max_new_tokens = given + room, room
            generation_config.min_length = min(generation_config.min_length or 0, given + room)
            generation_config.min_new_tokens = generation_config.min_new_tokens and min(
                generation_config.min_new_tokens, room
            )
        return generation_config


class SolverGeneration(GenerationInContext):
    @wraps(GenerationMixin.generate)
    def generate(self, *args: Any, **kwargs: Any) -> Any:
        token = _CALL.set(call := _Call())
        try:
            output = super().generate(*args, **kwargs)
        finally:
            _CALL.reset(token)
        if not call.steps or type(output) not in _WITH_REPORT:
            return output
        return _WITH_REPORT[type(output)](**output, **call.report(output))

    def _prepare_generation_config(
        self, generation_config: GenerationConfig | None, **kwargs: Any
    ) -> tuple[GenerationConfig, dict[str, Any]]:
        """Hands on solver values from a `GenerationConfig`, which transformers would keep and never use."""
        sources = (kwargs, vars(generation_config) if generation_config else {}, vars(self.generation_config))
        has_threshold = any(source.get("assistant_confidence_threshold") is not None for source in sources)
        generation_config, model_kwargs = super()._prepare_generation_config(generation_config, **kwargs)
        if generation_config.assistant_early_exit is not None and not has_threshold:
            generation_config.assistant_confidence_threshold = None  # transformers' default is for another measure
        refuse_misplaced(vars(generation_config).keys() - LANGUAGE_SOLVER_ARGUMENTS, self.config)
        for name in LANGUAGE_SOLVER_ARGUMENTS:
            if model_kwargs.get(name) is None and (value := getattr(generation_config, name, None)) is not None:
                model_kwargs[name] = value
        return generation_config, model_kwargs

    def _prepare_generated_length(self, generation_config: GenerationConfig, **kwargs: Any) -> GenerationConfig:
        if generation_config.return_dict_in_generate and (call := _CALL.get()):
            call.config, call.prompt_length = generation_config, kwargs["input_ids_length"]
        return super()._prepare_generated_length(generation_config, **kwargs)

    def _get_candidate_generator(self, generation_config: GenerationConfig, **kwargs: Any) -> Any:
        if generation_config.assistant_early_exit is None:
            return super()._get_candidate_generator(generation_config, **kwargs)
        return Drafter(self, generation_config, kwargs["logits_processor"], kwargs["model_kwargs"]["cache"])

    def _update_model_kwargs_for_generation(self, outputs: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if (call := _CALL.get()) and call.config is not None:
            # Assisted generation scores several tokens at once, and says how many of them it keeps.
            scored = outputs.logits.shape[1] if "num_new_tokens" in kwargs else 1
            kept = kwargs.get("num_new_tokens", 1)
            call.steps.append([outputs[name][:, -scored:][:, :kept].clone() for name in _REPORTED])
        return super()._update_model_kwargs_for_generation(outputs, *args, **kwargs)
