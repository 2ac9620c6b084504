"""What quality each solver budget buys."""

import time
from collections.abc import Sequence
from typing import Any

from transformers import PreTrainedModel, PreTrainedTokenizerFast

from .perplexity import perplexity, require_solver
from .processes import progress_bar

TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
CONVERGED = {"solver_tol": 1e-5, "solver_max_iter": 128}
_CLOSE_ENOUGH = 1.01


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
    iterations among those within 1% of the `converged` perplexity. The default caps double from 1 until they no
    longer hold any token back.
    """
    require_solver(model)
    limit = model.config.solver_max_iter
    all_caps = [0, *(2**n for n in range(limit.bit_length()))] if caps is None else caps
    bar = progress_bar(
        show=progress, total=len(all_caps) + len(tolerances) + 1, desc="sweep", unit="setting", leave=False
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
        converged = measure(**CONVERGED)
    close = [row for row in by_cap + by_tolerance if row["perplexity"] <= _CLOSE_ENOUGH * converged["perplexity"]]
    cheapest = min([*close, converged], key=lambda row: row["solver_iterations"])
    return {"caps": by_cap, "tolerances": by_tolerance, "converged": converged, "cheapest": cheapest}
