"""The language model's named sizes. A saved model has its own values, so these do not travel with it."""

from typing import Any

# Differences from the defaults, which are the paper's 140M model.
PRESETS: dict[str, dict[str, Any]] = {
    "tiny": {
        "vocab_size": 8192,
        "hidden_size": 96,
        "num_attention_heads": 2,
        "num_backbone_layers": 2,
        "max_position_embeddings": 128,
        "solver_tol": 1e-3,
        "solver_max_iter": 32,
        "solver_min_iter": 1,
        "gate_init": 1.0,
        "gate_max": 2.0,
        "attractor_output_scale": 0.1,
    },
    "60m": {"hidden_size": 640, "num_attention_heads": 5},
    "140m": {},
    "370m": {
        "hidden_size": 1280,
        "num_attention_heads": 10,
        "num_backbone_layers": 15,
        "num_attractor_layers": 2,
        "solver_tol": 2e-4,
        "solver_min_iter": 8,
        "adjoint_tol": 2e-4,
        "gate_max": 1.0,
    },
    "770m": {
        "hidden_size": 1280,
        "num_attention_heads": 10,
        "num_backbone_layers": 35,
        "num_attractor_layers": 2,
        "solver_tol": 1.5e-4,
        "solver_max_iter": 32,
        "anderson_beta": 0.96,
        "gradient": "implicit",
        "adjoint_tol": 1.5e-4,
        "adjoint_max_iter": 32,
        "neumann_clip": 2.0,
        "gate_init": 0.73,
        "gate_max": 0.9,
    },
}
