"""TRM, HRM and the authors' puzzle model from their description, on their own files. It shares no code with ours."""

import torch
import yaml

NAMES = {
    "trm": "recursive_reasoning.trm@TinyRecursiveReasoningModel_ACTV1",
    "hrm": "hrm.hrm_act_v1@HierarchicalReasoningModel_ACTV1",
}
WIDTH, INNER = 16, 24


def random_run(family, tokens=11, cells=81, **changes):
    """Settings and weights."""
    arch = {"H_cycles": 2, "L_cycles": 3, "L_layers": 2, "H_layers": 1 if family == "hrm" else 0, "num_heads": 2}
    arch |= {"name": NAMES.get(family), "pos_encodings": "rope", "halt_max_steps": 4, "hidden_size": WIDTH}
    arch |= {} if family == "hrm" else {"puzzle_emb_len": 3}
    if family == "authors":
        arch |= {"deq_max_iter": 7, "deq_min_iter": 4, "deq_tol": 1e-9, "deq_anderson_m": 2, "deq_anderson_beta": 1.0}
        arch |= {"bptt_through": 2}
    arch |= changes
    shapes = {"embed_tokens.embedding_weight": (tokens, WIDTH), "lm_head.weight": (tokens, WIDTH)}
    shapes |= {"puzzle_emb.weights": (1, WIDTH), "q_head.weight": (2, WIDTH), "q_head.bias": (2,)}
    layer = {"mlp.gate_up_proj": (2 * INNER, WIDTH), "mlp.down_proj": (WIDTH, INNER)}
    if arch.get("mlp_t"):
        layer |= {"mlp_t.gate_up_proj": (20, cells + 3), "mlp_t.down_proj": (cells + 3, 10)}
    else:
        layer |= {"self_attn.qkv_proj": (3 * WIDTH, WIDTH), "self_attn.o_proj": (WIDTH, WIDTH)}
    for level in "LH":
        for index in range(arch[f"{level}_layers"]):
            shapes |= {f"{level}_level.layers.{index}.{name}.weight": shape for name, shape in layer.items()}
    weights = {name: torch.randn(shape) * shape[-1] ** -0.5 for name, shape in shapes.items()}
    return arch, weights | {name: torch.randn(WIDTH).bfloat16() for name in ("H_init", "L_init")}


def save_run(folder, arch, weights, name="step_10", data="data/sudoku"):
    folder.mkdir(parents=True, exist_ok=True)
    if "deq_tol" in arch:
        stored = {"model_state": {f"model.inner.{key}": weight for key, weight in weights.items()}, "ema_state": None}
        torch.save(stored | {"model_config": arch, "train_config": {}}, folder / "last.pt")
    else:
        torch.save({f"_orig_mod.model.inner.{key}": weight for key, weight in weights.items()}, folder / name)
        (folder / "all_config.yaml").write_text(yaml.safe_dump({"arch": arch, "data_path": data}))
    return folder


def _norm(v):
    return v / (v.square().mean(-1, keepdim=True) + 1e-5).sqrt()


def _mlp(h, w, name):
    g, u = (h @ w[f"{name}.gate_up_proj.weight"].T).chunk(2, -1)
    return _norm(h + (g * g.sigmoid() * u) @ w[f"{name}.down_proj.weight"].T)


def _attention(h, w, name, heads):
    q, k, v = (part.unflatten(-1, (heads, -1)) for part in (h @ w[f"{name}.qkv_proj.weight"].T).chunk(3, -1))
    d = q.shape[-1]
    angles = torch.arange(h.shape[1])[:, None, None] * 10000 ** (-2 * torch.arange(d // 2).double() / d)
    q, k = (torch.complex(*each.chunk(2, -1)) * torch.exp(1j * angles) for each in (q, k))
    scores = torch.einsum("bthd,bshd->bhts", q, k.conj()).real / d**0.5
    return _norm(h + torch.einsum("bhts,bshd->bthd", scores.softmax(-1), v).flatten(2) @ w[f"{name}.o_proj.weight"].T)


def _network(h, w, arch, level):
    for name in (f"{level}_level.layers.{index}" for index in range(arch[f"{level}_layers"])):
        if arch.get("mlp_t"):
            h = _mlp(h.mT, w, f"{name}.mlp_t").mT
        else:
            h = _attention(h, w, f"{name}.self_attn", arch["num_heads"])
        h = _mlp(h, w, f"{name}.mlp")
    return h


def anderson(f, z, passes, window, beta):
    """With no empty slots. Its weights come from the bordered system."""
    points, images = [z, f(z)], [f(z), f(f(z))]
    for _ in range(2, passes):
        p, g = (torch.stack(each[-window:], 1).flatten(2) for each in (points, images))
        system = torch.ones(len(z), 1 + p.shape[1], 1 + p.shape[1], dtype=z.dtype)
        system[:, 0, 0], system[:, 1:, 1:] = 0, (g - p) @ (g - p).mT + 1e-4 * torch.eye(p.shape[1], dtype=z.dtype)
        mix = torch.linalg.inv(system)[:, 1:, :1]
        points.append((mix * (beta * g + (1 - beta) * p)).sum(1).view_as(z))
        images.append(f(points[-1]))
    return points[-1]


def steps(arch, w, tokens):
    """Yields the logits and the halting logit of each supervision step. Only what they differentiate has a graph."""
    prefix, is_hrm = arch.get("puzzle_emb_len", 1), bool(arch["H_layers"])
    extra = torch.cat([w["puzzle_emb.weights"], torch.zeros(prefix - 1, WIDTH)]).expand(len(tokens), -1, -1)
    x = torch.cat([extra, w["embed_tokens.embedding_weight"][tokens]], 1) * WIDTH**0.5
    y, z = w["H_init"].expand_as(x), w["L_init"].expand_as(x)
    while True:
        for _ in range(arch["H_cycles"]):
            y, z = y.detach(), z.detach()
            f = lambda z, y=y: _network(z + y + x, w, arch, "L")  # noqa: E731
            if "deq_tol" in arch:
                z = anderson(f, z, arch["deq_max_iter"], arch["deq_anderson_m"], arch["deq_anderson_beta"]).detach()
            for _ in range(arch.get("bptt_through", arch["L_cycles"])):
                z = f(z.detach() if is_hrm else z)
            y = _network(y + z, w, arch, "H" if is_hrm else "L")
        yield y[:, prefix:] @ w["lm_head.weight"].T, y[:, 0] @ w["q_head.weight"][0] + w["q_head.bias"][0]
