"""Lets vLLM serve Attractor Models. vLLM calls `register` in each of its processes, through an entry point.

    checks.py       What is refused at start-up, and what a solve needs of vLLM's settings.
    layers.py       Our Transformer layers, with vLLM's sharded matrices and its paged attention.
    solve.py        The solve, as one operator inside vLLM's compiled graph.
    language.py     The paper's model.
    graft.py        An attractor on a pretrained backbone, which vLLM runs with its own implementation.

The map, the update rules and the stopping rule are the package's own. This file imports vLLM only when vLLM calls it.
"""

# vLLM imports a model's class only when it needs it, so it takes the class by name.
_MODEL_CLASSES = {
    "AttractorForCausalLM": f"{__name__}.language:AttractorForVllm",
    "GraftForCausalLM": f"{__name__}.graft:GraftForVllm",
    "StepsForCausalLM": f"{__name__}.graft:GraftForVllm",  # This lets the checks say why it is refused.
}


def register() -> None:
    """Tells vLLM of our architectures, and of the checks that their configurations need."""
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP

    from .checks import StartupChecks

    for architecture, model_class in _MODEL_CLASSES.items():
        ModelRegistry.register_model(architecture, model_class)
        MODELS_CONFIG_MAP[architecture] = StartupChecks
