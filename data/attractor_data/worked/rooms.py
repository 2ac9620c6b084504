"""Generates stories of people who carry things between rooms.

    Ann goes to the hall.   Ann takes the key.   Ann goes to the attic.   Ann drops the key.   Where is the key?
    Ann hall                key Ann              Ann attic                key attic            key attic

A step says where a person is, who has a thing, or where it lies. Finding a thing may take two look-ups: who has it, and
where that person went last.
"""

from random import Random

from .examples import WorkedExample
from .people import FEW_NAMES

_ROOMS = "kitchen garden office hall cellar attic bedroom garage".split()
_THINGS = "apple key book lamp coin hat cup pen".split()
_PEOPLE_IN_A_STORY = 4
_THINGS_IN_A_STORY = 3
_WALKING_SHARE = 0.4
# The first person has to enter a room and take a thing, before the question can ask about it.
_FEWEST_STEPS = 3


class _House:
    """Keeps track of one story. Each method that tells of an event returns its sentence and its step."""

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self.people = rng.sample(FEW_NAMES, _PEOPLE_IN_A_STORY)
        self.things = rng.sample(_THINGS, _THINGS_IN_A_STORY)
        self.room_of_person: dict[str, str] = {}
        self.place_of_thing: dict[str, str] = {}  # A place is a room, or the person who carries the thing.

    def walk(self, person: str) -> tuple[str, str]:
        """Lets a person go to another room."""
        room = self._rng.choice([room for room in _ROOMS if room != self.room_of_person.get(person)])
        self.room_of_person[person] = room
        return f"{person} goes to the {room}.", f"{person} {room}"

    def take(self, person: str, thing: str) -> tuple[str, str]:
        """Lets a person pick a thing up."""
        self.place_of_thing[thing] = person
        return f"{person} takes the {thing}.", f"{thing} {person}"

    def drop(self, thing: str) -> tuple[str, str]:
        """Lets whoever carries a thing put it down."""
        person = self.place_of_thing[thing]
        self.place_of_thing[thing] = self.room_of_person[person]
        return f"{person} drops the {thing}.", f"{thing} {self.place_of_thing[thing]}"

    def any_event(self) -> tuple[str, str]:
        """Tells of a random event that is possible now."""
        person = self._rng.choice(self.people)
        thing = self._rng.choice(self.things)
        place = self.place_of_thing.get(thing)
        if person in self.room_of_person and self._rng.random() >= _WALKING_SHARE:
            if place in self.people:
                return self.drop(thing)
            if place in (None, self.room_of_person[person]):
                return self.take(person, thing)
        return self.walk(person)


def draw_rooms(rng: Random, num_steps: int) -> WorkedExample:
    """Draws a story, and a question about one of its things.

    Args:
        rng: The source of the random choices.
        num_steps: The number of steps, which includes that of the question. A story has at least three.

    Returns:
        The example. The question's own step recalls who has the thing, or where it lies.
    """
    house = _House(rng)
    events = [house.walk(house.people[0]), house.take(house.people[0], house.things[0])]
    events += [house.any_event() for _ in range(num_steps - _FEWEST_STEPS)]
    thing, place = rng.choice(list(house.place_of_thing.items()))
    events.append((f"Where is the {thing}?", f"{thing} {place}"))
    sentences, steps = zip(*events, strict=True)
    return WorkedExample.of(sentences, steps, answer=house.room_of_person.get(place, place))
