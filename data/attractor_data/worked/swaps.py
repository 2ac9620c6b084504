"""Generates stories of people who swap things, in a plain form and in that of BIG-Bench Hard's shuffled objects.

    Ann has the red ball.   Bo has the blue ball.   Ann and Bo swap balls.   What does Ann have?
    Ann red                 Bo blue                 Ann blue Bo red

Every swap needs two look-ups by name, and a mistake stays in the story to its end.
"""

from collections.abc import Iterator
from random import Random
from string import ascii_uppercase

from .examples import WorkedExample
from .liar_names import draw_names
from .people import FEW_NAMES, FIRST_NAMES

_COLOURS = "red blue green black white pink brown yellow purple orange grey gold".split()
_MOST_PEOPLE = 7


def _draw_swaps(rng: Random, things: dict[str, str], count: int) -> Iterator[tuple[str, str, str]]:
    """Swaps the `things` of two people `count` times, in place, and yields the two with the step of each swap."""
    for _ in range(count):
        first, second = rng.sample(list(things), 2)
        things.update({first: things[second], second: things[first]})
        yield first, second, f"{first} {things[first]} {second} {things[second]}"


def _draw_people(rng: Random, names: list[str], most: int) -> list[str]:
    """Draws from two of the `names` up to `most`, but never more than seven."""
    return rng.sample(names, rng.randint(2, max(2, min(most, _MOST_PEOPLE))))


def draw_swaps(rng: Random, num_steps: int) -> WorkedExample:
    """Draws a story in which two to seven people get a ball each, and then swap them.

    Args:
        rng: The source of the random choices.
        num_steps: The number of steps, which is that of the people and the swaps. A story has at least two.

    Returns:
        The example.
    """
    people = _draw_people(rng, FEW_NAMES, most=num_steps - 1)
    colours = dict(zip(people, rng.sample(_COLOURS, len(people)), strict=True))
    sentences = [f"{person} has the {colour} ball." for person, colour in colours.items()]
    steps = [f"{person} {colour}" for person, colour in colours.items()]
    for first, second, step in _draw_swaps(rng, colours, num_steps - len(people)):
        sentences.append(f"{first} and {second} swap balls.")
        steps.append(step)
    asked = rng.choice(people)
    return WorkedExample.of([*sentences, f"What does {asked} have?"], steps, colours[asked])


# ---------------------------------------------------------------------------------------------------------------------
# The benchmark's form: a scene, longer names for the things, and options to choose from
# ---------------------------------------------------------------------------------------------------------------------

_NOUNS = """
ball gift book card hat seat role tool song prize ticket cup shirt job desk flag box toy drink partner position present
player team match game party club class event evening season contest dance river stone night house road
""".split()
_ADJECTIVES = "left right old new little great front back first last upper center same different keen good".split()
_VERBS = "trade swap switch exchange pass share hold play start get buy choose meet move go".split()
_SMALL_WORDS = "a an the of at in on to and who they each their one are often around is have".split()
# Each of these says that someone has a thing. Where the thing needs an article, the statement and the question differ.
_WAYS_TO_HAVE = (
    "has",
    "gets",
    "holds",
    "picks",
    "is given",
    "is playing",
    "is reading",
    "is dancing with",
    "sits with",
)
_ORDER_WORDS = ("First,", "Then,", "Then,", "Then,", "Next,", "Finally,")
# A story has a step for each person, swap and option. So the shortest has two people, two options and a swap.
_FEWEST_STEPS_WITH_OPTIONS = 5


def _draw_filler(rng: Random) -> str:
    """Draws a few words that mean nothing, so that a model learns to pass over whatever sets the scene."""
    words = [rng.choice(rng.choice((_NOUNS, _ADJECTIVES, _VERBS, _SMALL_WORDS))) for _ in range(rng.randint(2, 7))]
    return " ".join(word + rng.choice(("", "", "", "s", "ing")) if word in _NOUNS + _VERBS else word for word in words)


def _draw_thing(rng: Random, kind: int) -> str:
    """Draws the name of a thing, of one of four kinds: a coloured object, a person, a role or a title."""
    made_up = draw_names(rng, 2)
    if kind == 0:
        return f"{rng.choice(_COLOURS)} {rng.choice(_NOUNS[:2] if rng.random() < 0.5 else _NOUNS)}"
    if kind == 1:
        return rng.choice((made_up[0], rng.choice(FIRST_NAMES)))
    if kind == 2:
        role = rng.choice((made_up[0].lower(), rng.choice(_NOUNS), rng.choice(_NOUNS) + rng.choice(_VERBS) + "er"))
        return rng.choice((role, f"{rng.choice(_ADJECTIVES[:4])} {role}"))
    noun = rng.choice(_NOUNS).capitalize()
    titles = (made_up[0], f"The {made_up[0]}", f"The {noun} {made_up[0]}", f"{noun} of the {made_up[0]}")
    return rng.choice((*titles, " ".join(made_up), f"{noun}-{rng.randint(1, 99)}"))


def _draw_things(rng: Random, people: list[str], kind: int) -> dict[str, str]:
    """Gives each person a thing. None is named after one of the people, and none begins as a whole other one."""
    things: list[str] = []
    while len(things) < len(people):
        thing = _draw_thing(rng, kind)
        if not any(thing.startswith(other) or other.startswith(thing) for other in things + people):
            things.append(thing)
    return dict(zip(people, things, strict=True))


def _options(lead: str, options: list[str], right: str) -> list[tuple[str, str | None]]:
    """Returns the pieces of a question that ends in options, each with its step.

    Only the next label shows that an option has ended, so each piece ends in a label. Its step says what is sought and
    which option is next, or which option was found.
    """
    right_index = options.index(right)
    pieces: list[tuple[str, str | None]] = []
    for index, text_before in enumerate([f"{lead}\nOptions:", *options[:-1]]):
        letter = ascii_uppercase[index]
        step = f"{right} from {letter}" if index <= right_index else f"found {ascii_uppercase[right_index]}"
        pieces.append((f"{text_before}\n({letter})", step))
    return [*pieces, (options[-1], None)]


def draw_shuffles(rng: Random, num_steps: int) -> WorkedExample:
    """Draws a story of swaps in the form of BIG-Bench Hard's tracking of shuffled objects.

    Args:
        rng: The source of the random choices.
        num_steps: The number of steps: one for each person, each swap and each option. A story has at least five.

    Returns:
        The example, whose answer is a label such as "(B)".
    """
    num_steps = max(num_steps, _FEWEST_STEPS_WITH_OPTIONS)
    people = _draw_people(rng, FIRST_NAMES, most=(num_steps - 1) // 2)
    kind = rng.randrange(4)
    things = _draw_things(rng, people, kind)
    has = rng.choice(_WAYS_TO_HAVE)
    options = rng.sample(list(things.values()), len(things))

    pieces: list[tuple[str, str | None]] = [
        (f"{', '.join(people[:-1])}, and {people[-1]} are {_draw_filler(rng)}.", None)
    ]
    openings = [
        f"At the start of the {rng.choice(_NOUNS)}, they {_draw_filler(rng)}: ",
        *[""] * (len(people) - 2),
        "and ",
    ]
    for opening, (person, thing) in zip(openings, things.items(), strict=True):
        article = ("an " if thing[0] in "aeiou" else "a ") if kind == 0 else ""
        pieces.append(
            (f"{opening}{person} {has} {article}{thing}{'.' if person == people[-1] else ','}", f"{person} {thing}")
        )
    pieces.append(
        (f"\n{rng.choice(('As', 'During', 'Throughout', 'Later'))} {_draw_filler(rng)}, {_draw_filler(rng)}.", None)
    )

    swap = f"{rng.choice(_VERBS[:4])} {rng.choice(('', 'their '))}{rng.choice(_NOUNS)}s"
    for first, second, step in _draw_swaps(rng, things, num_steps - 2 * len(people)):
        pieces.append((f"{rng.choice(_ORDER_WORDS)} {first} and {second} {swap}.", step))

    asked = rng.choice(people)
    lead = f"At the end of the {rng.choice(_NOUNS)}, {asked} {rng.choice((has, 'has'))}{' the' if kind == 0 else ''}"
    texts, steps = zip(*pieces, *_options(lead, options, things[asked]), strict=True)
    return WorkedExample.of(texts, steps, answer=f"({ascii_uppercase[options.index(things[asked])]})")
