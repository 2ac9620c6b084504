import json
import re
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attractor_data.text.corpus import open_corpus
from attractor_data.worked.liar_names import draw_names, is_held_out
from attractor_data.worked.liar_wordings import FEW, HELD_OUT, MANY, WORDINGS
from attractor_data.worked.liars import stories
from helpers import SHARED, needs_shared

LYING = re.compile(
    r"\b(lie(?!v)|lying|liar|dis|dece(?!n)|wrong|fib|fals|un(?!bias)|cheat|in(sin|cor|val)|fraud|mis|fak|crook|corrupt|devious"
    "|sneak|shady|phony|bogus|duplic|treach|cunning|sly|manip|immoral|hypoc|evasive|dubious|suspect|erron|fault|flaw"
    "|spurious|fictit|counterf|delus|biased|bluff|pretend|malic|wicked|illegit|trick|things up)"
)


def vouches_by(claim):
    return bool(LYING.search(claim)) == bool(re.search(r"\b(never|not|no)\b", claim))


def truths(text):
    """Of each speaker, and then the answer, from the words alone."""
    known = {}
    *statements, question = text.split(". ")
    for statement in statements:
        speaker, *about = re.findall("[A-Z][a-z]+", statement)
        claim = statement.rpartition((about or [speaker])[0])[2]
        vouches = vouches_by(claim)
        assert speaker not in known
        known[speaker] = known[about[0]] == vouches if about else vouches
    _, person, asked = question.split(maxsplit=2)
    return known, known[person] != bool(LYING.search(asked))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from(list(WORDINGS)), st.booleans(), st.integers())
def test_every_label_follows_from_the_text(statements, chains, wordings, about_anyone, seed):
    chains = min(chains, statements)
    (story,) = stories(1, statements, chains, str(seed), True, WORDINGS[wordings], about_anyone)
    known, is_yes = truths(story.text)
    assert known == {one.speaker: one.is_honest for one in story.statements} and len(known) == statements
    assert story.answer == ("Yes" if is_yes else "No")
    mentioned = [re.findall("[A-Z][a-z]+", one.sentence)[1:] for one in story.statements]
    assert mentioned.count([]) == chains
    assert about_anyone or [story.question.split()[1]] not in mentioned
    assert story.worked_example.steps[:-1] == [f"{name} {'honest' if known[name] else 'liar'}" for name in known]


def test_answers_are_even_and_training_shares_no_name_or_held_out_wording_with_tests():
    assert 0.45 < sum(story.is_yes for story in stories(1000, 6, 2)) / 1000 < 0.55
    trained, tested = (draw_names(Random(0), 2000, held_out, ["Ann", "Jim"]) for held_out in (False, True))
    assert not {*trained} & {*tested}
    few, many, held = ({*each.verbs, *sum(each.claims, [])} for each in (FEW, MANY, HELD_OUT))
    assert not (few | many) & held
    new_words = "asserts maintains mentions reckons deceptive untruthful truthful trustworthy truthfully being"
    assert not re.search(new_words.replace(" ", "|"), " ".join(few | many))


@pytest.mark.parametrize("name", WORDINGS)
def test_each_claim_means_what_it_is_listed_for(name):
    assert [{*map(vouches_by, claims)} for claims in WORDINGS[name].claims] == [{False}, {True}]


@needs_shared
def test_nobody_in_the_benchmark_is_trained_on_and_its_answers_follow_by_our_reading():
    examples = json.loads((SHARED / "data/bbh/web_of_lies.json").read_text())["examples"]
    for example in examples:
        known, is_yes = truths(example["input"].removeprefix("Question: "))
        assert all(map(is_held_out, known)) and is_yes == (example["target"] == "Yes")


def test_the_command_writes_a_file_that_training_reads(attractor, tmp_path):
    path = tmp_path / "stories.jsonl"
    assert not attractor("stories", path, "--count", 7, "--statements", 9, "--chains", 3, "--split", "train").status
    chats = [[turn["content"] for turn in chat.messages] for chat in open_corpus(str(path))]
    for question, answer in chats:
        known, is_yes = truths(question.removeprefix("Question: "))
        assert answer == ("Yes" if is_yes else "No") and len(known) == 9 and not any(map(is_held_out, known))
    assert len(chats) == 7 and "exists already" in attractor("stories", path).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a.csv"], "ends in .jsonl"),
        (["a.jsonl", "--chains", 6], "no more chains"),
        (["a.jsonl", "--count", 10**7], "at most"),
    ],
)
def test_bad_requests_write_nothing(attractor, tmp_path, words, message):
    result = attractor("stories", tmp_path / words[0], *words[1:])
    assert result.status == 1 and message in result.err and not list(tmp_path.iterdir())
