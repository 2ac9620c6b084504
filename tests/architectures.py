"""Puts an attractor on a tiny random model of every architecture that transformers lists as generating text.

    python tests/architectures.py [NAME ...]

An architecture passes, or is refused with a `ValueError`. Anything else is a failure, and so is a pass rate below 90%.
`test_architectures.py` runs a sample of them.
"""

import sys
import tempfile
import traceback
import warnings
from collections import defaultdict

import torch
import transformers

from attractor_hub.exporting.stock_models import stock_model
from attractor_hub.loading import load_config
from attractor_hub.lora import add_lora, is_added_weight, merge_lora, plan_lora
from attractor_hub.trained_weights import load_graft
from backbones import perturbed
from modeling_attractor import AttractorForCausalLM
from tiny_architectures import CAUSAL, MULTIMODAL, tiny_architecture

IDS = torch.randint(3, 64, (2, 12), generator=torch.Generator().manual_seed(0))
MASK = (torch.arange(12) >= torch.tensor([[3], [0]])).long()
GREEDY = {"max_new_tokens": 3, "min_new_tokens": 3, "do_sample": False, "num_beams": 1, "pad_token_id": 0}
CONVERGED = {"solver_tol": 1e-6, "solver_max_iter": 40}


class Refused(Exception):
    """`from_backbone` has raised a `ValueError`."""


def assert_near(actual, expected):
    assert expected.isfinite().all()
    torch.testing.assert_close(actual, expected, rtol=0, atol=2e-4 * float(expected.abs().max()))


def generated_logits(model, **options):
    """The logits of each new token of a batch that is padded on the left."""
    options |= {"attention_mask": MASK, "return_dict_in_generate": True, "output_logits": True}
    return torch.stack(model.generate(input_ids=IDS * MASK, **GREEDY, **options).logits)


@torch.no_grad()
def check_inference(model, backbone):
    assert_near(model(IDS).logits, backbone(input_ids=IDS).logits)
    ours = generated_logits(model, use_cache=False)[0]
    assert_near(ours[1], backbone(input_ids=IDS[1:]).logits[0, -1])
    try:
        assert_near(ours[0], backbone(input_ids=IDS[:1, 3:]).logits[0, -1])
    except AssertionError:  # In some architectures padding moves the positions, and we have to move them alike.
        assert_near(ours[0], generated_logits(backbone, use_cache=False)[0, 0])
    perturbed(model, "attractor", 0.03)
    assert_near(generated_logits(model, use_cache=True), generated_logits(model, use_cache=False))
    cache = model(IDS[:, :8], use_cache=True).cache
    assert_near(model(IDS[:, 8:], cache=cache).logits, model(IDS, use_cache=False).logits[:, 8:])


def take_lora_step(model):
    add_lora(model, plan_lora(model, rank=2, alpha=4))
    for name, weight in model.named_parameters():
        weight.requires_grad_(is_added_weight(name))
    trained = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
    model.train()(IDS, labels=IDS, skip_logits=True, solver_tol=0, solver_max_iter=2).loss.backward()
    unused = [name for name, weight in trained.items() if weight.grad is None]
    assert not unused, unused
    assert any(weight.grad.any() for name, weight in trained.items() if "lora_B" in name)
    torch.optim.Adam(trained.values(), 0.01).step()
    model.eval()


def check_architecture(backbone):
    """Takes a model through all that a user does with a backbone, beginning with its saved folder."""
    with tempfile.TemporaryDirectory() as folder:
        backbone.save_pretrained(f"{folder}/backbone")
        try:
            model = AttractorForCausalLM.from_backbone(f"{folder}/backbone", gate_init=0.3, **CONVERGED)
        except ValueError as error:
            raise Refused(str(error).replace(f"{folder}/backbone", "It")) from error
        check_inference(model, backbone)
        take_lora_step(model)
        with torch.no_grad():
            trained_logits = model(IDS).logits
            merge_lora(model)
            model.save_pretrained(f"{folder}/ours")
            loaded = load_graft(f"{folder}/ours", load_config(f"{folder}/ours"))
            assert_near(loaded(IDS).logits, trained_logits)
            exported = stock_model(loaded)
            assert type(exported) is type(backbone) or backbone.config.get_text_config() is not backbone.config
            assert_near(exported(input_ids=IDS).logits, model(IDS, solver_max_iter=0).logits)
    return loaded


def outcome_of(name):
    """Returns what became of an architecture, and why."""
    try:
        backbone = tiny_architecture(name)
        with torch.no_grad():
            assert backbone(input_ids=IDS).logits.isfinite().all()
            generated_logits(backbone, use_cache=False)
    except Exception as error:
        return "not built", repr(error)  # It is not small, or transformers itself cannot make it write from text.
    try:
        model = check_architecture(backbone)
    except Refused as error:
        return "refused", str(error)
    except Exception as error:
        places = [f"{frame.name}:{frame.lineno}" for frame in traceback.extract_tb(error.__traceback__)]
        return "failed", f"{' '.join(repr(error).split())[:200]} at {' '.join(places[2:4] + places[-2:])}"
    return "passed", "its backbone reads all tokens again" if model.config.backbone_rereads else ""


def main(names):
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    transformers.logging.disable_progress_bar()
    outcomes = defaultdict(list)
    for name in names or CAUSAL + MULTIMODAL:
        outcome, reason = outcome_of(name)
        outcomes[outcome].append(name)
        if reason:
            print(f"{name}: {outcome}: {reason[:400]}", flush=True)
    for title, group in (("Language models", CAUSAL), ("Multimodal models", MULTIMODAL)):
        print(f"{title}:", ", ".join(f"{len(set(each) & set(group))} {word}" for word, each in outcomes.items()))
    return bool(outcomes["failed"]) or len(outcomes["refused"]) > len(outcomes["passed"]) / 9


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
