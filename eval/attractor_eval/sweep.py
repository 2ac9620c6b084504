"""Measures what quality each solver budget buys, and explains why the solver does not converge if it fails to.

An Attractor model's solver iterates each token towards a fixed point. It stops when the relative change is below the
*tolerance*, `solver_tol`, or when the iterations reach the *cap*, `solver_max_iter`. A sweep scores the same documents
at several caps and at several tolerances. Each scoring is one *row*. The rows are compared with the *tight solve*,
whose very small tolerance makes it stand for the fixed point.

The *map* is the function that the solver iterates. Its *spectral radius* is the largest absolute eigenvalue of its
Jacobian at the solution. Below 1, the map *contracts* there, so that applying it again and again converges.
"""

import time
from collections.abc import Sequence
from typing import Any

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.tokenization.encoder import DocumentEncoder

from .model_properties import context_length, require_solver
from .perplexity import perplexity
from .progress import progress_bar
from .stability import token_radii

TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
# The setting whose result stands for the fixed point.
_TIGHT_SOLVE = {"solver_tol": 1e-5, "solver_max_iter": 128}
# A perplexity of up to this multiple of another is as good as that one.
CLOSE_ENOUGH = 1.01
# A solve converges, as far as the verdict goes, if this share of the tokens do.
_NEARLY_ALL = 0.99
# The spectral radius is measured on this many documents, and on this many tokens of each.
_RADIUS_DOCUMENTS = 8
_RADIUS_TOKENS = 128
_RETRAINING_ADVICE = "train with more iterations, a lower --gate_max or a --residual_penalty"


def sweep(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    documents: Sequence[str],
    caps: Sequence[int] | None = None,
    tolerances: Sequence[float] = TOLERANCES,
    batch_size: int = 8,
    progress: bool = False,
) -> dict[str, Any]:
    """Scores documents at a range of solver budgets, and advises on which to use.

    Args:
        model: An Attractor language model.
        tokenizer: Its tokenizer.
        documents: The documents, which are scored once for each setting.
        caps: The values of `solver_max_iter` to try, each with the model's own tolerance. By default they are 0, 1, 2,
            4 and so on up to the model's own, and end early once every token converges.
        tolerances: The values of `solver_tol` to try, each with the model's own cap.
        batch_size: The batch size of `perplexity`.
        progress: Whether to show a progress bar.

    Returns:
        A dictionary with these keys, where a row has a `setting`, its `seconds`, and the results of `perplexity`:

        - `caps` and `tolerances` are lists of rows.
        - `as_saved` is the row of the model's own settings.
        - `converged` is the row of a tolerance of 1e-5 and a cap of 128.
        - `cheapest` is the row with the fewest mean iterations among those within 1% of that row's perplexity.
        - `spectral_radius` is the largest of any token, among the first 128 tokens of the first 8 documents.
        - `verdict` is one sentence with advice.

    Raises:
        ValueError: If the model has no solver, or the documents have no text.
    """
    require_solver(model)
    caps_to_try = _doubling_caps(model.config.solver_max_iter) if caps is None else caps
    # The two further settings are the model's own and the tight solve.
    num_settings = len(caps_to_try) + len(tolerances) + 2
    bar = progress_bar(show=progress, total=num_settings, desc="sweep", unit="setting", leave=False)

    def measure(**setting: Any) -> dict[str, Any]:
        """Scores the documents with these solver arguments, and returns the row."""
        started = time.perf_counter()
        scores = perplexity(model, tokenizer, documents, batch_size, **setting)
        bar.update()
        return {"setting": setting, **scores, "seconds": time.perf_counter() - started}

    with bar:
        perplexity(model, tokenizer, documents[:1], batch_size)  # a warm-up, so that no row is timed with the set-up
        cap_rows = []
        for cap in caps_to_try:
            cap_rows.append(measure(solver_max_iter=cap))
            if caps is None and cap_rows[-1]["solver_converged"] == 1:
                break
        # The model's own minimum of iterations would hide what a loose tolerance saves.
        tolerance_rows = [measure(solver_tol=tolerance, solver_min_iter=1) for tolerance in tolerances]
        as_saved = measure()
        converged = measure(**_TIGHT_SOLVE)

    close_rows = [row for row in cap_rows + tolerance_rows if _is_as_good(row, converged)]
    results: dict[str, Any] = {
        "caps": cap_rows,
        "tolerances": tolerance_rows,
        "as_saved": as_saved,
        "converged": converged,
        "cheapest": min([*close_rows, converged], key=lambda row: row["solver_iterations"]),
        "spectral_radius": _spectral_radius(model, tokenizer, documents),
    }
    results["verdict"] = _verdict(results)
    return results


def setting_as_flags(row: dict[str, Any]) -> str:
    """Writes a row's setting as command-line flags.

    Args:
        row: One row of a sweep's results.

    Returns:
        The flags, such as `--solver_max_iter 2`.
    """
    return " ".join(f"--{name} {value:g}" for name, value in row["setting"].items())


def _doubling_caps(max_cap: int) -> list[int]:
    """Returns 0, and the powers of two up to `max_cap`."""
    return [0] + [2**power for power in range(max_cap.bit_length())]


def _is_as_good(row: dict[str, Any], other_row: dict[str, Any]) -> bool:
    """Returns whether a row's perplexity is at most 1% above the other's. A NaN never is."""
    return row["perplexity"] <= CLOSE_ENOUGH * other_row["perplexity"]


def _spectral_radius(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, documents: Sequence[str]) -> float:
    """Returns the largest spectral radius of any token at the start of the first few documents."""
    encoder = DocumentEncoder(tokenizer)
    length = min(_RADIUS_TOKENS, context_length(model))
    texts = [document for document in documents if document][:_RADIUS_DOCUMENTS]
    radii = []
    for ids in encoder.encode(texts):
        # `boundary` has the ids that a document follows in training, such as BOS.
        input_ids = torch.tensor([(encoder.boundary + ids)[:length]], device=model.device)
        radii.append(float(token_radii(model, input_ids, **_TIGHT_SOLVE).max()))
    return max(radii)


def _verdict(results: dict[str, Any]) -> str:
    """Words the gravest finding of a sweep, and what to do about it.

    The first of these that holds is reported: the fixed point scores worse than a cheaper setting; even the tight solve
    does not converge; the model's own cap is too low; the map does not contract at the solution. If none holds, the
    cheapest setting is advised.
    """
    converged = results["converged"]
    finite_rows = [row for row in results["caps"] + results["tolerances"] if row["perplexity"] < torch.inf]
    best = min(finite_rows, key=lambda row: row["perplexity"], default=None)
    if best is not None and not _is_as_good(converged, best):
        return (
            f"Solving makes this model worse, from a perplexity of {best['perplexity']:.4g} with "
            f"{setting_as_flags(best)} to {converged['perplexity']:.4g}: run it with that, or {_RETRAINING_ADVICE}."
        )

    radius = results["spectral_radius"]
    cheapest_flags = setting_as_flags(results["cheapest"])
    if converged["solver_converged"] < _NEARLY_ALL:
        cap = _TIGHT_SOLVE["solver_max_iter"]
        failure = f"Only {converged['solver_converged']:.0%} of tokens converge in {cap} iterations"
        if radius < 1:
            return f"{failure}, though the map contracts: raise --solver_max_iter, or set a --solver_block_size."
        return f"{failure}, because the map does not contract: run it with {cheapest_flags}, or {_RETRAINING_ADVICE}."

    share = results["as_saved"]["solver_converged"]
    if share < _NEARLY_ALL:
        return f"It converges, but within the model's own cap only {share:.0%} of tokens do: raise --solver_max_iter."
    if radius >= 1:
        return f"The solve ends at a point that plain iteration would leave: keep this solver, or {_RETRAINING_ADVICE}."
    return f"The map contracts and the solve converges: run it with {cheapest_flags} to spend the least."
