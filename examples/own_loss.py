"""Shows how to add a loss of your own to the cross-entropy.

    python examples/own_loss.py runs/close
    attractor train demo --extension examples/own_loss.py --extra_losses stay_close=3 --output_dir runs/closer

The first command trains a tiny model with the loss for a few steps, and loads it again. The second trains with the same
loss from the command line, where `--extension` imports this file. A model needs the loss only to train, so it
generates without this file.

The model's backbone, a Transformer, gives a *proposal* for each token. The *solve* then iterates from there to a fixed
point, the *equilibrium*. This loss rewards a proposal that is already close to its equilibrium.
"""

import argparse
from typing import Any

from torch import Tensor

from attractor_hub import load_language_model
from attractor_training import load_recipe
from attractor_training.train import train
from modeling_attractor import AttractorForCausalLM, register_loss


@register_loss("stay_close")
def stay_close(model: AttractorForCausalLM, outputs: Any, targets: Tensor) -> Tensor:
    """Penalizes how far the solve moves each token from the backbone's proposal.

    Args:
        model: The model that is being trained.
        outputs: The decoder's outputs. Its `proposal` and its `equilibrium`, which is the fixed point, have the shape
            (batch, length, width).
        targets: The next token at each position, or -100 where none is scored, of shape (batch, length).

    Returns:
        One loss for each token, of shape (batch, length). The model weights it and averages it over the scored tokens.
    """
    squared_distance = (outputs.equilibrium - outputs.proposal).square().sum(dim=-1)
    # The size is detached, so that the gradient does not reward a larger equilibrium.
    squared_size = outputs.equilibrium.detach().square().sum(dim=-1)
    return squared_distance / squared_size


def main() -> None:
    """Trains a model with the loss, and shows that the loaded model still adds the loss in training mode."""
    parser = argparse.ArgumentParser(description="Train a tiny model with a custom loss.")
    parser.add_argument("output_dir", help="the folder for the model")
    output_dir = parser.parse_args().output_dir

    # `extra_losses` gives each loss its weight.
    recipe = load_recipe("demo", extra_losses={"stay_close": 10.0}, max_steps=20, eval_documents=1)
    results = train(recipe, output_dir)
    # This is the mean over the validation tokens of ‖equilibrium - proposal‖ / ‖equilibrium‖.
    distance = results["validation"]["metrics"]["solver_distance"]
    print(f"distance from proposal to equilibrium: {distance:.4f}")

    model, tokenizer = load_language_model(output_dir)
    prompt = tokenizer("The for statement", return_tensors="pt").to(model.device)
    token_ids = model.generate(**prompt, max_new_tokens=10)
    print(tokenizer.decode(token_ids[0], skip_special_tokens=True))

    # The loss's name and weight are saved with the model, so any trainer that uses the model's own loss includes it.
    model.train()
    outputs = model(**prompt, labels=prompt.input_ids)
    print(f"loss {outputs.loss.item():.3f}, of which the extra loss is {outputs.auxiliary_loss.item():.4f}")


if __name__ == "__main__":
    main()
