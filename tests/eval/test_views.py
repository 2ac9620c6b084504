import json

import pytest
import torch
from matplotlib.image import imread

from attractor_eval.perplexity import perplexity
from attractor_eval.pictures.plots import principal_components
from attractor_eval.pictures.shading import shade, token_iterations
from helpers import stories

TEXT = "The naïve $x_{ cost: [bold]5[/bold] 🙂 and$"


def is_picture(path):
    return imread(path).std() > 0.05


def test_a_sweep_names_the_cheapest_setting_within_one_percent(
    attractor, trained_folder, model, tokenizer, corpus_file, tmp_path
):
    command = ["eval", "sweep", trained_folder, "--data", corpus_file, "--limit", 3]
    results = json.loads(attractor(*command, "--json", "--plot", tmp_path / "sweep.png").out)
    assert [row["setting"]["solver_max_iter"] for row in results["caps"]][:5] == [0, 1, 2, 4, 8]
    assert results["caps"][1]["loss"] == pytest.approx(
        perplexity(model, tokenizer, stories(3), solver_max_iter=1)["loss"]
    )
    by_tolerance = [row["solver_iterations"] for row in results["tolerances"]]
    assert by_tolerance == sorted(set(by_tolerance))

    limit, cheapest = 1.01 * results["converged"]["perplexity"], results["cheapest"]
    cheaper = [
        r for r in results["caps"] + results["tolerances"] if r["solver_iterations"] < cheapest["solver_iterations"]
    ]
    assert cheapest["perplexity"] <= limit and all(row["perplexity"] > limit for row in cheaper)
    assert is_picture(tmp_path / "sweep.png")
    assert "Cheapest within 1%" in attractor(*command, "--caps", 1, "--tolerances", 0.01).out


def test_principal_components_keep_the_distances_within_a_plane():
    flat = torch.randn(9, 2, dtype=torch.float64)
    points, shares = principal_components(flat @ torch.linalg.qr(torch.randn(30, 2, dtype=torch.float64)).Q.T + 5)
    torch.testing.assert_close(torch.pdist(points), torch.pdist(flat))
    assert shares.sum() == pytest.approx(1) and not points[-1].any()


@pytest.mark.parametrize("view", ["trajectory", "residuals", "training"])
def test_each_view_draws_a_picture(attractor, trained_folder, tmp_path, view):
    arguments = [trained_folder] if view == "training" else [trained_folder, TEXT]
    assert attractor("show", view, *arguments, "--plot", tmp_path / "view.png").status == 0
    assert is_picture(tmp_path / "view.png")
    assert "ends in .png" in attractor("show", view, *arguments, "--plot", tmp_path / "view.docx").err


def test_shaded_pieces_add_up_to_the_text_with_the_models_counts(model, tokenizer):
    assert "".join(piece for piece, _ in token_iterations(model, tokenizer, TEXT)) == TEXT
    counts = model(**tokenizer("The for statement", return_tensors="pt")).solver_iterations[0, 1:].tolist()
    assert [count for _, count in token_iterations(model, tokenizer, "The for statement")] == counts


def test_shading_tells_counts_apart_and_passes_on_no_control_characters():
    pieces = [("a", 2), ("\x1b[2J", 9), ("[bold]", 2)]
    first, second, third = (span.style for span in shade(pieces).spans[:3])
    assert first == third != second
    assert shade(pieces, color=False).plain == "a[2]\\x1b[2J[9][bold][2]"
