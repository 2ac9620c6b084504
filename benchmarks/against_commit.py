"""Decoding, a training step and operators, against the model code of an earlier commit, in one process."""

import io
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from decode import seconds_a_token
from harness import arguments_parser, attractor, interleaved, ratio, timed
from operators import counted
from training_step import forward_and_backward


def earlier_class(commit: str, folder: str) -> Any:
    """Under another package name, and without the `__init__` that would register it."""
    command = ["git", "archive", "--prefix=earlier/", f"{commit}:modeling_attractor"]
    archive = subprocess.run(command, cwd=Path(__file__).parent.parent, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    Path(folder, "earlier/__init__.py").write_text("")
    sys.path.append(folder)
    return import_module("earlier.modeling_attractor_lm").AttractorForCausalLM


def compare(title: str, models: list[Any], measure_of: Any, repeats: int) -> None:
    times = interleaved({"now": measure_of(models[0]), "earlier": measure_of(models[1])}, repeats)
    print(f"{title}, {repeats} rounds: {ratio(times['now'], times['earlier'])}", flush=True)


def main() -> None:
    parser = arguments_parser(__doc__, repeats=15)
    parser.add_argument("commit")
    arguments = parser.parse_args()
    device, repeats, threads = arguments.device, arguments.repeats, torch.get_num_threads()
    with tempfile.TemporaryDirectory() as folder:
        kind = earlier_class(arguments.commit, folder)
        for preset, prompt, batch, more in (("tiny", 64, (32, 128), 4), ("140m", 512, (1, 512), 1)):
            now = attractor(device, preset)
            config = kind.config_class.from_preset(preset, solver_tol=0, solver_max_iter=6)
            models = [now, kind.from_pretrained(None, config=config, state_dict=now.state_dict()).to(device)]
            tokens = torch.randint(config.vocab_size, batch, device=device)
            for solver in ({"solver_tol": 0.0}, {"solver_tol": 3e-4}):
                label = f"{preset}, solver_tol={solver['solver_tol']:g}"
                print(f"{label}, operators: {' ÷ '.join(str(counted(each, **solver).total()) for each in models)}")
                for count in sorted({1, threads}):
                    torch.set_num_threads(count)
                    decoding = partial(seconds_a_token, batch=1, length=prompt, tokens=more, **solver)
                    compare(f"{label}, decoding on {count} thread(s)", models, decoding, 4 * repeats)
                step = partial(forward_and_backward, tokens=tokens, bfloat16=False, skip_logits=True, **solver)
                compare(f"{label}, step", models, lambda model, step=step: timed(partial(step, model), device), repeats)
                for model in models:
                    model.eval()


if __name__ == "__main__":
    main()
