"""Attractor Models for transformers. Importing this package registers them with the Auto classes."""

from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    AutoProcessor,
)

from .attention import AttractorAttention
from .attractor import AttractorLayer
from .configuration_attractor import AttractorConfig
from .configuration_attractor_graft import GraftConfig
from .configuration_attractor_grid import AttractorGridConfig
from .configuration_baseline import BaselineConfig
from .extensions import BLOCKS, LOSSES
from .modeling_attractor_graft import GraftForCausalLM, GraftModel
from .modeling_attractor_grid import AttractorForGridReasoning
from .modeling_attractor_lm import (
    AttractorForCausalLM,
    AttractorForSequenceClassification,
    AttractorForTokenClassification,
    AttractorModel,
)
from .modeling_baseline import BaselineForCausalLM, BaselineModel
from .processing_attractor_grid import AttractorGridProcessor
from .runtime.fixed_point import fixed_point
from .solver import SOLVERS, Solver

register_solver, register_block, register_loss = SOLVERS.register, BLOCKS.register, LOSSES.register

__all__ = [
    "AttractorAttention",
    "AttractorConfig",
    "AttractorForCausalLM",
    "AttractorForGridReasoning",
    "AttractorForSequenceClassification",
    "AttractorForTokenClassification",
    "AttractorGridConfig",
    "AttractorGridProcessor",
    "AttractorLayer",
    "AttractorModel",
    "BaselineConfig",
    "BaselineForCausalLM",
    "BaselineModel",
    "Solver",
    "fixed_point",
    "register_block",
    "register_loss",
    "register_solver",
]

AutoConfig.register(AttractorConfig.model_type, AttractorConfig)
AutoModel.register(AttractorConfig, AttractorModel)
AutoModelForCausalLM.register(AttractorConfig, AttractorForCausalLM)
AutoModelForSequenceClassification.register(AttractorConfig, AttractorForSequenceClassification)
AutoModelForTokenClassification.register(AttractorConfig, AttractorForTokenClassification)
AutoConfig.register(GraftConfig.model_type, GraftConfig)
AutoModel.register(GraftConfig, GraftModel)
AutoModelForCausalLM.register(GraftConfig, GraftForCausalLM)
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
GraftModel.register_for_auto_class("AutoModel")
AttractorGridConfig.register_for_auto_class()
AttractorForGridReasoning.register_for_auto_class("AutoModel")
AttractorGridProcessor.register_for_auto_class()
BaselineConfig.register_for_auto_class()
BaselineModel.register_for_auto_class("AutoModel")
BaselineForCausalLM.register_for_auto_class("AutoModelForCausalLM")
