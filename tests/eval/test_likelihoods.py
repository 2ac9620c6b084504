"""Reading a shared start once gives what reading each request by itself gives."""

import random

import pytest
import torch

from attractor_eval.batching import batches_of_like_length
from attractor_eval.core.likelihoods import LikelihoodScorer, Request
from backbones import tiny_backbone, working_graft
from helpers import random_model

LONG = {"max_position_embeddings": 128}
CONVERGED = {"solver_tol": 1e-5, "solver_max_iter": 60}
# Each model, and whether it may go on from a cache.
MODELS = {
    "gpt2": (lambda: tiny_backbone("gpt2", **LONG), True),
    "a window": (lambda: tiny_backbone("gemma2", **LONG), True),
    "a recurrent state": (lambda: tiny_backbone("lfm2", **LONG), False),
    "a graft": (lambda: working_graft(tiny_backbone("llama", **LONG), **CONVERGED), True),
    "one iteration": (lambda: random_model(**LONG, solver_max_iter=1), True),
    "fixed iterations": (lambda: random_model(**LONG, solver_tol=0, solver_max_iter=3), False),
    "unconverged": (lambda: random_model(**LONG, solver_tol=1e-9, solver_max_iter=2), False),
}


def questions():
    generator = random.Random(0)

    def tokens(count):
        return tuple(generator.choices(range(40), k=count))

    starts = [tokens(length) for length in (100, 90, 50, 3)]
    with_rests = [[Request(start + tokens(n % 2), tokens(1 + 2 * n)) for n in range(4)] for start in starts]
    return [*with_rests, [Request(starts[2], (letter,)) for letter in (5, 6)], [Request(tokens(9), tokens(2))]]


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_each_request_gets_its_own_likelihood(name):
    make, may_share = MODELS[name]
    model = make()
    tokens_read = []
    with model.register_forward_pre_hook(lambda _, given: tokens_read.append(given[0].numel())):
        found = LikelihoodScorer(model, batch_size=3).score(questions())

    requests = [request for question in questions() for request in question]
    for request in requests:
        ids = torch.tensor(request.context_ids + request.scored_ids)
        count = len(request.scored_ids)
        logits = model(ids[None, :-1], use_cache=False).logits[0, -count:]
        loss = torch.nn.functional.cross_entropy(logits, ids[-count:], reduction="sum").item()
        assert found[request] == (pytest.approx(-loss, abs=2e-4), torch.equal(logits.argmax(-1), ids[-count:]))
    assert (sum(tokens_read) < 0.5 * sum(len(request.input_ids) for request in requests)) == may_share


def test_a_long_input_pads_no_short_ones():
    assert list(batches_of_like_length([5, 900, 7, 6, 880, 8], int, 3)) == [[900, 880], [8, 7, 6], [5]]
