"""Attractor Models for transformers. Importing this package registers them with the Auto classes.

A Transformer backbone proposes an output embedding for each token. A small attractor refines that proposal to a fixed
point, and the model decodes the fixed point.

One token's way from `forward` to the logits runs through six files:

    modeling_attractor_lm.py    The language model: backbone, attractor, output layer. Start here.
    decoder.py                  The backbone's layer, and what all language models here do with inputs and labels.
    layers.py                   The RMS norm and the MLP.
    attention.py                Attention, rotary positions and masks.
    attractor.py                The map F whose fixed point is the output.
    solver.py                   The loop that finds the fixed point, with its update rules and its stopping rule.

Training and generation add these:

    gradients.py                The six ways to differentiate a solve, and two penalties.
    losses.py                   A cross-entropy that needs little memory, and the built-in extra losses.
    cache.py                    The attractor's keys and values, for decoding and for solving a few tokens at a time.
    generation.py               What the models add to `generate`.
    drafting.py                 Assisted generation, in which several tokens share one solve.

Each family of models has its configuration and its model:

    configuration_attractor.py          The language model's fields and presets.
    configuration_attractor_graft.py    An attractor on a pretrained backbone, with modeling_attractor_graft.py.
                                        It also configures the model that is trained on worked examples, which is in
                                        modeling_attractor_steps.py, step_attractor.py and step_layers.py.
    configuration_baseline.py           A plain Transformer and the looped model Parcae, with modeling_baseline.py.
    configuration_attractor_grid.py     The model for Sudoku and mazes, with the other files that have "grid" in their
                                        names.
    configuration_common.py             The fields that several of these share.

The rest supports them:

    backbones.py                Creating a pretrained backbone of any family, taking it apart and running it.
    extensions.py               The registries for a user's own solvers, blocks (attractor layers) and losses.
    causality.py                The check that such a block or solver sees no later tokens.
    saving.py                   Saving and pushing that replace the whole of an older model.
    private_apis.py             The only uses of private names of torch.
    runtime/                    What only the installed package has: `fixed_point`, `from_backbone`, batching and vLLM.

`save_pretrained` copies the files that a model imports into its folder, so that it loads without this package. For that
to work, the files beside this one need only torch and transformers, and import one another only in the form
"from .x import y". They reach `runtime/` only by an absolute import inside `try`, which transformers does not follow.
"""

# This import checks the version of transformers, so it comes before any that an old version would fail.
from .configuration_attractor import AttractorConfig

# isort: split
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
from .configuration_attractor_graft import GraftConfig, StepsConfig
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
from .modeling_attractor_steps import StepsForCausalLM, StepsModel
from .modeling_baseline import BaselineForCausalLM, BaselineModel
from .processing_attractor_grid import AttractorGridProcessor
from .runtime.fixed_point import fixed_point
from .solver import SOLVERS, Solver

# These decorators name a user's own solver, attractor layer or loss, so that a configuration can choose it.
register_solver = SOLVERS.register
register_block = BLOCKS.register
register_loss = LOSSES.register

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

AutoConfig.register(StepsConfig.model_type, StepsConfig)
AutoModel.register(StepsConfig, StepsModel)
AutoModelForCausalLM.register(StepsConfig, StepsForCausalLM)

AutoConfig.register(AttractorGridConfig.model_type, AttractorGridConfig)
AutoModel.register(AttractorGridConfig, AttractorForGridReasoning)
AutoProcessor.register(AttractorGridConfig, AttractorGridProcessor)

AutoConfig.register(BaselineConfig.model_type, BaselineConfig)
AutoModel.register(BaselineConfig, BaselineModel)
AutoModelForCausalLM.register(BaselineConfig, BaselineForCausalLM)

# These calls make `save_pretrained` copy the code, so that a saved folder loads without this package.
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
