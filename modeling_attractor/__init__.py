"""Attractor Models for transformers. Importing this package registers them with the Auto classes."""

from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    AutoProcessor,
)

from .configuration_attractor import AttractorConfig
from .configuration_attractor_grid import AttractorGridConfig
from .configuration_baseline import BaselineConfig
from .modeling_attractor_grid import AttractorForGridReasoning
from .modeling_attractor_lm import (
    AttractorForCausalLM,
    AttractorForSequenceClassification,
    AttractorForTokenClassification,
    AttractorModel,
)
from .modeling_baseline import BaselineForCausalLM, BaselineModel
from .processing_attractor_grid import AttractorGridProcessor

__all__ = [
    "AttractorConfig",
    "AttractorForCausalLM",
    "AttractorForGridReasoning",
    "AttractorForSequenceClassification",
    "AttractorForTokenClassification",
    "AttractorGridConfig",
    "AttractorGridProcessor",
    "AttractorModel",
    "BaselineConfig",
    "BaselineForCausalLM",
    "BaselineModel",
]

AutoConfig.register(AttractorConfig.model_type, AttractorConfig)
AutoModel.register(AttractorConfig, AttractorModel)
AutoModelForCausalLM.register(AttractorConfig, AttractorForCausalLM)
AutoModelForSequenceClassification.register(AttractorConfig, AttractorForSequenceClassification)
AutoModelForTokenClassification.register(AttractorConfig, AttractorForTokenClassification)
AutoConfig.register(AttractorGridConfig.model_type, AttractorGridConfig)
AutoModel.register(AttractorGridConfig, AttractorForGridReasoning)
AutoProcessor.register(AttractorGridConfig, AttractorGridProcessor)
AutoConfig.register(BaselineConfig.model_type, BaselineConfig)
AutoModel.register(BaselineConfig, BaselineModel)
AutoModelForCausalLM.register(BaselineConfig, BaselineForCausalLM)

# Makes `save_pretrained` copy the model code, so that a saved folder loads without this package.
AttractorConfig.register_for_auto_class()
AttractorModel.register_for_auto_class("AutoModel")
AttractorForCausalLM.register_for_auto_class("AutoModelForCausalLM")
AttractorForSequenceClassification.register_for_auto_class("AutoModelForSequenceClassification")
AttractorForTokenClassification.register_for_auto_class("AutoModelForTokenClassification")
AttractorGridConfig.register_for_auto_class()
AttractorForGridReasoning.register_for_auto_class("AutoModel")
AttractorGridProcessor.register_for_auto_class()
BaselineConfig.register_for_auto_class()
BaselineModel.register_for_auto_class("AutoModel")
BaselineForCausalLM.register_for_auto_class("AutoModelForCausalLM")
