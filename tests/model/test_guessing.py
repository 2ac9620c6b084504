"""Guesses as clues, and the residual as the judge of an answer."""

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState

from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.puzzles import PuzzleTask
from modeling_attractor import AttractorGridConfig, AttractorGridProcessor, grid_solving
from modeling_attractor.grid_solving import guess_noise, with_guess
from puzzles import SMALL_NETWORK, random_grid_model, sudoku_texts


def puzzles():
    return [AttractorGridProcessor("sudoku")(list(part)).input_ids for part in zip(*sudoku_texts(), strict=True)]


@pytest.mark.parametrize(("temperature", "share"), [(1.0, 0.75), (0.5, 0.9)])
def test_a_guess_fills_one_blank_cell_at_random_with_a_digit_drawn_from_the_softmax(temperature, share):
    generator, clues = torch.Generator().manual_seed(0), torch.ones(3000, 9, 9, dtype=torch.long)
    clues[:, 0, :4] = 0
    logits = torch.tensor([0, 0, 0, 0.75, 0, 0, 0, 0.25, 0, 0]).log().expand(3000, 9, 9, 10)
    noise = torch.stack([guess_noise(generator) for _ in clues])
    guessed = with_guess(clues, logits, noise, temperature)
    new = guessed != clues
    assert (new.sum(dim=(1, 2)) == 1).all() and set(guessed[new].tolist()) == {3, 7}
    assert new[:, 0, :4].float().mean(0).tolist() == pytest.approx([0.25] * 4, abs=0.03)
    assert (guessed[new] == 3).float().mean().item() == pytest.approx(share, abs=0.03)
    assert with_guess(clues.clamp_min(1), logits, noise, temperature).eq(1).all()


def test_guesses_gather_until_a_restart_and_the_smallest_residual_is_believed(monkeypatch):
    model, (ids, _), steps = random_grid_model("sudoku-guessing", solver_tol=0, phantom_steps=2), puzzles(), []
    model.register_forward_hook(lambda _, inputs, output: steps.append((inputs[0], output)))
    monkeypatch.setattr(grid_solving, "obeys_rules", lambda ids, *_: torch.ones(len(ids), dtype=torch.bool))
    solution = model.solve(ids, restart_steps=3, max_calls=14)
    assert [(clues != ids).sum(dim=(1, 2)).unique().item() for clues, _ in steps] == [0, 1, 2, 0, 1, 2, 0]
    assert not steps[1][0].equal(steps[4][0]) and solution.iterations.tolist() == [14] * 4
    least, best = torch.stack([output.solver_residual for _, output in steps]).min(0)
    assert solution.solver_residual.equal(least) and (best < 6).all()
    for row, step in enumerate(best):
        assert solution.answers[row].equal(steps[step][1].logits[row].argmax(-1))


def test_a_guessing_puzzle_does_not_depend_on_the_rest_of_its_batch():
    model, (ids, _) = random_grid_model("sudoku-guessing", max_calls=40).double(), puzzles()
    assert model.solve(ids).step_answers[:, 2].equal(model.solve(ids[2:3]).step_answers[:, 0])


def test_the_penalty_lowers_a_right_answers_residual_and_raises_a_wrong_ones():
    model = random_grid_model("sudoku-guessing", wrong_residual=2.0, residual_penalty=3.0, phantom_steps=2).double()
    ids = torch.zeros(1, 9, 9, dtype=torch.long)
    output = model(ids)
    own, residual = output.logits.argmax(-1), output.solver_residual.item()
    assert 0.01 < residual < 2
    for labels, expected in ((own, residual**2), (own % 9 + 1, (2 - residual) ** 2)):
        added = model.train()(ids, labels=labels).loss - model.eval()(ids, labels=labels).loss
        assert added.item() == pytest.approx(3 * expected)


def test_clues_that_contradict_the_labels_teach_no_digits():
    model, (ids, labels) = random_grid_model("sudoku-guessing", phantom_steps=2), puzzles()
    assert model(ids, labels=labels).loss > 1 and model(ids, labels=labels % 9 + 1).loss == 0


@pytest.mark.parametrize("wrong_guesses", [0, 1])
def test_training_corrects_all_but_the_given_share_of_wrong_guesses(wrong_guesses):
    AcceleratorState._reset_state()
    run = {"train_puzzles": 4, "eval_puzzles": 1, "batch_puzzles": 4, "phantom_steps": 2, **SMALL_NETWORK}
    task = PuzzleTask(load_recipe("sudoku-guessing", wrong_guesses=wrong_guesses, **run), Accelerator(cpu=True), None)
    task.start(None)
    first = batch = task.next_batch().micro_batches[0]
    for step in range(1, 4):
        task.loss(task.model, batch)
        task.finish_step(step)
        batch = task.next_batch().micro_batches[0]
    new = batch["input_ids"] != first["input_ids"]
    assert new.sum(dim=(1, 2)).tolist() == [3] * 4
    assert batch["input_ids"][new].equal(batch["labels"][new]) == (not wrong_guesses)


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"puzzle": "maze"}, "Only a Sudoku"), ({"residual_penalty": 0}, "Set both"), ({"guess_temperature": -1}, "0 or")],
)
def test_settings_that_cannot_work_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        AttractorGridConfig.from_preset("sudoku-guessing", **fields)
