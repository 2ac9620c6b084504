"""Defines `attractor stories`, which writes web-of-lies questions, and `attractor show story`, which works one out.

In such a story each person says whether another one lies, and the question is whether the last one tells the truth.

A *chain* is a run of statements in which each speaker talks about the one before. A *verdict* is the model's belief
that a sentence's speaker is honest, or for a question that the answer is yes. It can be read at every iteration of the
solver, which shows how the model works along the chain.
"""

from argparse import Namespace

from attractor_data.sequences.liar_wordings import WORDINGS

from .arguments import Subcommands, add_command, add_language_model, add_plot, add_seed, at_least, typed_text
from .loading import load_model_and_tokenizer


def add_commands(commands: Subcommands, views: Subcommands) -> None:
    """Adds `stories` to the `commands` of `attractor`, and `story` to the `views` of `attractor show`."""
    parser = add_command(commands, "stories", _write_stories, "Write web-of-lies questions with their answers.")
    parser.add_argument("file", help="Write this new .jsonl file, with the columns question and answer.")
    for name, default, description in (
        ("count", 200, "Write this many stories."),
        ("statements", 5, "Put this many statements in each story."),
        ("chains", 1, "Interleave this many chains of speakers in each story."),
    ):
        description = f"{description} The default is %(default)s."
        parser.add_argument(f"--{name}", type=at_least(1), default=default, metavar="N", help=description)
    parser.add_argument(
        "--split",
        choices=("train", "test"),
        default="test",
        help="Take the speakers' names from this split. The default is %(default)s.",
    )
    parser.add_argument(
        "--wordings",
        choices=WORDINGS,
        default="plain",
        help="Use these wordings. The default, plain, is the benchmark's.",
    )
    add_seed(parser, "the stories")

    parser = add_command(
        views, "story", _show_story, "Show when the verdict on each sentence of a web of lies settles."
    )
    add_language_model(parser, solver_flags=["solver", "solver_tol"])
    parser.add_argument("text", type=typed_text, help="Run the model on this story.")
    add_plot(parser, "each verdict at each iteration")


def _write_stories(arguments: Namespace) -> None:
    """Runs `attractor stories`, which generates stories with their answers and saves them as JSON Lines."""
    from attractor_data.sequences.story_files import write_stories

    write_stories(
        arguments.file,
        arguments.count,
        arguments.statements,
        chains=arguments.chains,
        split=arguments.split,
        wordings=arguments.wordings,
        seed=arguments.seed,
    )
    print(f"Saved {arguments.count:,} stories in {arguments.file}")


def _show_story(arguments: Namespace) -> None:
    """Runs `attractor show story`, which prints each sentence's verdict and the iteration when it last changed."""
    from attractor_eval.pictures.beliefs import beliefs, plot_beliefs
    from attractor_eval.pictures.figures import check_plot_path

    if arguments.plot:
        check_plot_path(arguments.plot)
    model, tokenizer = load_model_and_tokenizer(arguments)
    story_beliefs = beliefs(model, tokenizer, arguments.text)
    # Each sentence has one probability for each iteration, so the last is the model's final belief.
    sentences, chances_by_sentence = story_beliefs
    print("iteration  verdict  sentence")
    for sentence, chances, settled_at in zip(sentences, chances_by_sentence, story_beliefs.settled_at, strict=True):
        print(f"{settled_at:>9}  {_verdict(sentence, float(chances[-1])):<7}  {sentence}")
    if arguments.plot:
        plot_beliefs(story_beliefs, arguments.plot)
        print(f"Saved {arguments.plot}")


def _verdict(sentence: str, chance: float) -> str:
    """Puts into a word the probability, `chance`, that a statement's speaker is honest or that an answer is yes."""
    if sentence.endswith("?"):
        return "Yes" if chance > 0.5 else "No"
    return "honest" if chance > 0.5 else "liar"
