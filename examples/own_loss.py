"""An extra loss of your own, in `train`, and in `forward` after loading.

python examples/own_loss.py runs/close
attractor train demo --extension examples/own_loss.py --extra_losses stay_close=3 --output_dir runs/closer
"""

import sys
from typing import Any

from torch import Tensor

from attractor_hub import load_language_model
from attractor_training import load_recipe, train
from modeling_attractor import AttractorForCausalLM, register_loss


@register_loss("stay_close")
def stay_close(model: AttractorForCausalLM, outputs: Any, targets: Tensor) -> Tensor:
    """One value for each token: how far the solve took it from its proposal."""
    moved = outputs.equilibrium - outputs.proposal
    return moved.square().sum(-1) / outputs.equilibrium.detach().square().sum(-1)


if __name__ == "__main__":
    recipe = load_recipe("demo", extra_losses={"stay_close": 10.0}, max_steps=20, eval_documents=1)
    results = train.train(recipe, sys.argv[1])
    print(f"distance from proposal to equilibrium: {results['validation']['metrics']['solver_distance']:.4f}")

    model, tokenizer = load_language_model(sys.argv[1])
    prompt = tokenizer("The for statement", return_tensors="pt").to(model.device)
    print(tokenizer.decode(model.generate(**prompt, max_new_tokens=10)[0], skip_special_tokens=True))
    # The weight is saved with the model, so any trainer that takes the model's own loss gets it.
    output = model.train()(**prompt, labels=prompt.input_ids)
    print(f"loss {output.loss.item():.3f}, of which ours is {output.auxiliary_loss.item():.4f}")
