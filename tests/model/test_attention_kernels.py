"""Every `attn_implementation` reaches the attractor, and gives what eager attention does."""

import pytest
import torch
from torch.nn import functional as F
from transformers import StaticCache
from transformers import modeling_flash_attention_utils as flash
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from helpers import gradients, random_model, relative_error


def flash_attention(q, k, v, causal, softmax_scale=None, window_size=(-1, -1), dropout_p=0.0):
    """As the kernel documents itself: (batch, length, heads, width), with the last query at the last key."""
    distance = torch.arange(q.shape[1])[:, None] + k.shape[1] - q.shape[1] - torch.arange(k.shape[1])
    seen = ((distance >= 0) | (not causal)) & ((distance <= window_size[0]) | (window_size[0] < 0))
    heads_first = (each.transpose(1, 2) for each in (q, k, v))
    return F.scaled_dot_product_attention(*heads_first, seen, scale=softmax_scale).transpose(1, 2)


def flash_attention_varlen(q, k, v, cu_seqlens_q, cu_seqlens_k, causal, softmax_scale=None, window_size=(-1, -1)):
    edges = (cu_seqlens_q, cu_seqlens_k, cu_seqlens_k)
    parts = zip(
        *(each[None].split(at.diff().tolist(), 1) for each, at in zip((q, k, v), edges, strict=True)), strict=True
    )
    return torch.cat([flash_attention(*part, causal, softmax_scale, window_size)[0] for part in parts])


@pytest.fixture(autouse=True)
def kernels(monkeypatch):
    """Flash attention's two functions under transformers' own interface, and flex attention unfused."""
    functions = (flash_attention, flash_attention_varlen, None, flash._pad_input, flash._unpad_input)
    arguments = flash._lazy_define_process_function(flash_attention_varlen)
    monkeypatch.setattr(flash, "lazy_import_flash_attention", lambda *_: (functions, (arguments, dict)))
    with torch.compiler.set_stance("force_eager"):
        yield


def using(model, name):
    model.config._attn_implementation_internal = name
    return model


IDS = torch.arange(24).view(2, 12) * 7 % 40
PADDED = {"attention_mask": torch.tensor([[1] * 12, [0] * 3 + [1] * 9])}
PACKED = {"position_ids": torch.tensor([[*range(5), *range(7)], [*range(9), *range(3)]]), "use_cache": False}


@pytest.mark.filterwarnings("ignore:flex_attention called without")
@pytest.mark.parametrize("name", ["sdpa", "flex_attention", "flash_attention_2"])
@pytest.mark.parametrize("window", [None, 4])
@pytest.mark.parametrize("inputs", [{}, PADDED, PACKED, PADDED | {"solver_block_size": 5}], ids=list)
@torch.no_grad()
def test_it_gives_eager_attentions_logits(name, window, inputs, monkeypatch):
    model, layers = random_model(sliding_window=window, solver_tol=1e-4).double(), set()

    def logits():
        output = model(IDS, **inputs)
        mask = inputs.get("attention_mask", torch.ones_like(IDS))
        more = output.cache and model(IDS[:, :1], F.pad(mask, (0, 1), value=1), cache=output.cache).logits
        return output.logits[mask.bool()], more

    using(model, "eager")
    expected, kernel = logits(), ALL_ATTENTION_FUNCTIONS[name]
    noting = lambda module, *args, **kwargs: layers.add(module.layer_idx) or kernel(module, *args, **kwargs)  # noqa: E731
    monkeypatch.setitem(ALL_ATTENTION_FUNCTIONS._local_mapping, name, noting)
    using(model, name)
    torch.testing.assert_close(logits(), expected, rtol=0, atol=1e-6)
    assert layers == {0, 1}


def test_flash_attention_gives_the_gradient():
    model = random_model(solver_tol=1e-6).double().train()
    labels = IDS.masked_fill(PADDED["attention_mask"].roll(1, 1) * PADDED["attention_mask"] == 0, -100)
    expected = gradients(using(model, "sdpa"), IDS, labels=labels, **PADDED)
    assert relative_error(gradients(using(model, "flash_attention_2"), IDS, labels=labels, **PADDED), expected) < 1e-6


@pytest.mark.parametrize("is_padded", [False, True])
def test_flash_attention_unpads_only_what_is_padded(monkeypatch, is_padded):
    calls, unpad = [], flash._upad_input
    monkeypatch.setattr(flash, "_upad_input", lambda *args, **more: calls.append(1) or unpad(*args, **more))
    using(random_model(), "flash_attention_2")(IDS, PADDED["attention_mask"] if is_padded else torch.ones_like(IDS))
    assert bool(calls) == is_padded


def test_what_a_kernel_cannot_do_is_refused():
    model = random_model(attn_implementation="flex_attention")
    with pytest.raises(ValueError, match="takes no static cache"):
        model(IDS, cache=StaticCache(model.config, 20))
    with pytest.raises(ValueError, match="packed documents in blocks"):
        using(model, "flash_attention_2")(IDS, **PACKED, solver_block_size=5)
