"""Attractor Models for transformers. Importing this package registers them with the Auto classes."""

from transformers import AutoConfig, AutoModel, AutoModelForCausalLM

from .configuration_attractor import AttractorConfig
from .modeling_attractor_lm import AttractorForCausalLM, AttractorModel

__all__ = ["AttractorConfig", "AttractorForCausalLM", "AttractorModel"]

AutoConfig.register(AttractorConfig.model_type, AttractorConfig)
AutoModel.register(AttractorConfig, AttractorModel)
AutoModelForCausalLM.register(AttractorConfig, AttractorForCausalLM)

# Makes `save_pretrained` copy the model code, so that a saved folder loads without this package.
AttractorConfig.register_for_auto_class()
AttractorModel.register_for_auto_class("AutoModel")
AttractorForCausalLM.register_for_auto_class("AutoModelForCausalLM")
