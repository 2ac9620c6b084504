"""Defines `attractor stories`, which writes generated questions, and `attractor show steps`, which works one out.

A model that was trained on worked examples holds a *step* after each sentence of a question, which says what is known
there. The steps can be read at every iteration of the solver, which shows how the model works along the story. In the
web of lies, a *chain* is a run of statements in which each speaker talks about the one before.
"""

from argparse import Namespace

from attractor_data.worked.generators import STORY_GENERATORS
from attractor_data.worked.liar_wordings import WORDINGS

from .arguments import Subcommands, add_command, add_language_model, add_plot, add_seed, at_least, typed_text
from .loading import load_model_and_tokenizer

# This is printed where a model holds no step.
_NO_STEP = "-"


def add_commands(commands: Subcommands, views: Subcommands) -> None:
    """Adds `stories` to the `commands` of `attractor`, and `steps` and `story` to the `views` of `attractor show`."""
    parser = add_command(
        commands, "stories", _write_stories, "Write generated stories, each with a question and its answer."
    )
    parser.add_argument("file", help="Write this new .jsonl file, with the columns question and answer.")
    parser.add_argument(
        "--task",
        choices=STORY_GENERATORS,
        default="liars",
        help="Write stories of this task. The default is %(default)s.",
    )
    parser.add_argument("--with_steps", action="store_true", help="Add the column steps, for `train worked-examples`.")
    for name, default, description in (
        ("count", 200, "Write this many stories."),
        ("statements", 5, "Put this many statements in each story."),
        ("chains", 1, "For liars, interleave this many chains of speakers in each story."),
    ):
        description = f"{description} The default is %(default)s."
        parser.add_argument(f"--{name}", type=at_least(1), default=default, metavar="N", help=description)
    parser.add_argument(
        "--min_statements",
        type=at_least(1),
        metavar="N",
        help="Spread the lengths evenly from this up to --statements.",
    )
    parser.add_argument(
        "--split",
        choices=("train", "test"),
        default="test",
        help="Draw the stories of this split, which for liars has its own names. The default is %(default)s.",
    )
    parser.add_argument(
        "--wordings",
        choices=WORDINGS,
        default="plain",
        help="For liars, use these wordings. The default, plain, is the benchmark's.",
    )
    add_seed(parser, "the stories")

    for name, summary in (
        ("steps", "Show the step that a model holds after each sentence, iteration by iteration."),
        ("story", "Show the same for a story of the web of lies."),
    ):
        parser = add_command(views, name, _show_steps, summary)
        add_language_model(parser, solver_flags=["solver", "solver_tol"] if name == "story" else [])
        parser.add_argument("text", type=typed_text, help="Run the model on this question.")
        add_plot(parser, "when each step settles")


def _write_stories(arguments: Namespace) -> None:
    """Runs `attractor stories`, which generates stories with their answers and saves them as JSON Lines."""
    from attractor_data.worked.story_files import write_stories

    write_stories(
        arguments.file,
        arguments.count,
        arguments.statements,
        chains=arguments.chains,
        split=arguments.split,
        wordings=arguments.wordings,
        seed=arguments.seed,
        task=arguments.task,
        with_steps=arguments.with_steps,
        min_statements=arguments.min_statements,
    )
    print(f"Saved {arguments.count:,} stories in {arguments.file}")


def _show_steps(arguments: Namespace) -> None:
    """Runs `attractor show steps`, which prints each sentence's final step, and under it how the step came about."""
    from attractor_eval.pictures.figures import check_plot_path
    from attractor_eval.pictures.held_steps import held_steps, plot_held_steps

    if arguments.plot:
        check_plot_path(arguments.plot)
    model, tokenizer = load_model_and_tokenizer(arguments)
    held = held_steps(model, tokenizer, arguments.text)
    finals = [" ".join(step.by_iteration[-1].split()) or _NO_STEP for step in held]
    width = max(map(len, [*finals, "step"]))
    print(f"iteration  {'step':<{width}}  sentence")
    for step, final in zip(held, finals, strict=True):
        print(f"{step.settled_at:>9}  {final:<{width}}  {step.sentence}")
        if len(step.changes) > 1:
            history = [f"{number}: {' '.join(text.split()) or _NO_STEP}" for number, text in step.changes.items()]
            print(f"{'':>9}    ({', '.join(history)})")
    if arguments.plot:
        plot_held_steps(held, arguments.plot)
        print(f"Saved {arguments.plot}")
