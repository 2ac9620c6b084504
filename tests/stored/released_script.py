"""A user's script for commit 69702db, where it passes. Its folder holds a stopped maze run, as `stored`."""

from pathlib import Path

import attractor_eval.puzzle_metric
import attractor_training.corpus
from attractor_hub.atomic import write_text
from attractor_hub.text_files import numbered_lines
from attractor_training.puzzle_data import load_split, open_records

from attractor_cli.main import main
from attractor_eval.core import select_tasks
from attractor_eval.puzzles import attempt
from attractor_hub.loading import is_hub_id, load_grid_model, public_name
from attractor_training import puzzle_files, recipe_files
from attractor_training.loop import Progress
from attractor_training.train import train

write_text(Path("a.csv"), "text\none\ntwo\n")
assert list(attractor_training.corpus.open_corpus("a.csv", None, "train", "text")) == ["one", "two"]
assert is_hub_id("a/b") and public_name("./a.csv") == "a.csv" and Progress().step == 0 and select_tasks(None, False)
assert Path(attractor_eval.puzzle_metric.__file__).is_file()

recipe = recipe_files.load_recipe("stored/recipe.yaml")
assert train(recipe, "stored")["totals"]["steps"] == 4 and len(load_split(recipe, "maze").training) == 8
write_text(Path("maze.txt"), "S  #\n## #\nG  #\n")
(puzzle,) = puzzle_files.read_puzzles("maze.txt", "maze")
assert list(open_records("maze.txt", "maze", "test")) == list(
    puzzle_files.records(numbered_lines(Path("maze.txt")), "maze.txt", "maze")
)
assert attempt(load_grid_model("stored", "cpu"), [puzzle.question])[0].answer.shape == (3, 4)
assert main(["solve", "maze.txt", "--model", "stored", "--noise", "0.1", "--json"]) == 0
print("all as before")
