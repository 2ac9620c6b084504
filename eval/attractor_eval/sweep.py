"""What quality each solver budget buys, and why a solve fails where it does."""

import time
from collections.abc import Sequence
from typing import Any

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.tokenization.encoder import DocumentEncoder

from .perplexity import context_length, perplexity, require_solver
from .processes import progress_bar
from .stability import token_radii

TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
CONVERGED = {"solver_tol": 1e-5, "solver_max_iter": 128}
_CLOSE_ENOUGH = 1.01
_NEARLY_ALL = 0.99
_RADIUS_DOCUMENTS, _RADIUS_TOKENS = 8, 128
_RETRAIN = "train with more passes, a lower --gate_max or a --residual_penalty"


def sweep(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    documents: Sequence[str],
    caps: Sequence[int] | None = None,
    tolerances: Sequence[float] = TOLERANCES,
    batch_size: int = 8,
    progress: bool = False,
) -> dict[str, Any]:
    """Scores the documents at each cap (with the model's tolerance) and at each tolerance (with its cap).

    Every row has a `setting`, `seconds` and the keys of `perplexity`. `cheapest` is the row with the fewest mean
    iterations among those within 1% of the `converged` perplexity, and `as_saved` has the model's own settings.
    The default caps double from 1 until they no
    longer hold any token back. `spectral_radius` is the largest over the first 128 tokens of the first 8 documents,
    and `verdict` is one sentence with advice.
    """
    require_solver(model)
    limit = model.config.solver_max_iter
    all_caps = [0, *(2**n for n in range(limit.bit_length()))] if caps is None else caps
    bar = progress_bar(
        show=progress, total=len(all_caps) + len(tolerances) + 2, desc="sweep", unit="setting", leave=False
    )

    def measure(**setting: Any) -> dict[str, Any]:
        started = time.perf_counter()
        scores = perplexity(model, tokenizer, documents, batch_size, **setting)
        bar.update()
        return {"setting": setting, **scores, "seconds": time.perf_counter() - started}

    with bar:
        perplexity(model, tokenizer, documents[:1], batch_size)  # the first call pays for setting up
        by_cap = []
        for cap in all_caps:
            by_cap.append(measure(solver_max_iter=cap))
            if caps is None and by_cap[-1]["solver_converged"] == 1:
                break
        # The model's own minimum would hide what a loose tolerance saves.
        by_tolerance = [measure(solver_tol=tolerance, solver_min_iter=1) for tolerance in tolerances]
        as_saved, converged = measure(), measure(**CONVERGED)
    close = [row for row in by_cap + by_tolerance if row["perplexity"] <= _CLOSE_ENOUGH * converged["perplexity"]]
    cheapest = min([*close, converged], key=lambda row: row["solver_iterations"])
    rows = {
        "caps": by_cap,
        "tolerances": by_tolerance,
        "as_saved": as_saved,
        "converged": converged,
        "cheapest": cheapest,
    }
    results = {**rows, "spectral_radius": _spectral_radius(model, tokenizer, documents)}
    return results | {"verdict": _verdict(results)}


def flags(row: dict[str, Any]) -> str:
    return " ".join(f"--{name} {value:g}" for name, value in row["setting"].items())


def _spectral_radius(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, documents: Sequence[str]) -> float:
    encoder, length = DocumentEncoder(tokenizer), min(_RADIUS_TOKENS, context_length(model))
    texts = [text for text in documents if text][:_RADIUS_DOCUMENTS]
    rows = [torch.tensor([(encoder.boundary + ids)[:length]], device=model.device) for ids in encoder.encode(texts)]
    return max(float(token_radii(model, row, **CONVERGED).max()) for row in rows)


def _verdict(results: dict[str, Any]) -> str:
    solved, radius = results["converged"], results["spectral_radius"]
    rows = [row for row in results["caps"] + results["tolerances"] if row["perplexity"] < torch.inf]
    best = min(rows, key=lambda row: row["perplexity"], default=solved)
    if best is not solved and not solved["perplexity"] <= _CLOSE_ENOUGH * best["perplexity"]:
        return (
            f"Solving makes this model worse, from a perplexity of {best['perplexity']:.4g} with {flags(best)} to "
            f"{solved['perplexity']:.4g}: run it with that, or {_RETRAIN}."
        )
    if solved["solver_converged"] < _NEARLY_ALL:
        failure = f"Only {solved['solver_converged']:.0%} of tokens converge in {CONVERGED['solver_max_iter']} passes"
        if radius < 1:
            return f"{failure}, though the map contracts: raise --solver_max_iter, or set a --solver_block_size."
        return f"{failure}, because the map does not contract: run it with {flags(results['cheapest'])}, or {_RETRAIN}."
    if (share := results["as_saved"]["solver_converged"]) < _NEARLY_ALL:
        return f"It converges, but within the model's own cap only {share:.0%} of tokens do: raise --solver_max_iter."
    if radius >= 1:
        return f"The solve ends at a point that plain iteration would leave: keep this solver, or {_RETRAIN}."
    return f"The map contracts and the solve converges: run it with {flags(results['cheapest'])} to spend the least."
