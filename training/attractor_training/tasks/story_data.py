"""Training rows for the web of lies: stories as people might frame them, with labels inside, and other text."""

import re
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import PreTrainedTokenizerFast

from attractor_data.sequences.liar_names import draw_names
from attractor_data.sequences.liar_wordings import FEW, MANY, PLAIN, Wordings
from attractor_data.sequences.liars import ANSWERS, Story, draw_question, draw_story
from attractor_data.text.corpus import PYTHON_REFERENCE, open_corpus
from attractor_eval.stories import capitalized_words
from modeling_attractor.losses import BITS, IGNORE_INDEX

from ..recipes.schema import StoryRecipe
from .curriculum import Curriculum

# Before stories grow, flips become commoner and then names do. Parity gives no first-order signal at even odds.
EASY_LEVELS = ((0.3, 32), (0.5, 32), (0.5, 256))
# In "Ann lies", the word after the name tells all. Look-ups would settle there, and miss the end of a longer sentence.
_FIRST_WORDINGS = PLAIN._replace(claims=(["tells lies", "is a liar"], ["tells the truth", "is honest"]))
_OPENINGS = ("Question: ", "Question: ", "Q: Question: ", "Q: ", "")
_CUES = ("", "", "\nA:", "\nA:", "\nAnswer:", " A:", " Answer:", "\n\nA:")
_BREAKS = ("\n\n", "\n\n", "\n", " ", "")
_DISTRACTIONS = ("?", "?", "?", ".", ":", "?\nA:", "? Answer:", "\nQuestion:", " Does", " Is", " says", " lies", " No")
_MOST_EXAMPLES, _MOST_EXAMPLE_STATEMENTS = 3, 6
_STATEMENTS_A_QUESTION = 5  # with one question a story, questions would be learned last
_LENGTH_OF_VARIETY = 7  # other wordings and frames wait until look-ups have appeared
_DEEP_SHARE, _DEEP_SHARE_IN_POLISHING = 0.1, 0.4
_PROSE_SHARE = 0.08  # of a step's tokens


class Row(NamedTuple):
    """The lists have an entry for each token."""

    questions: list[int]  # where their question marks are
    depth: int
    tokens: list[int]
    spoken: list[int]  # what the model should say next
    truths: list[int]  # 1 if the person who was just named or has just spoken is honest, or the answer is yes
    hashes: list[int]  # of that person's name. Without them, look-ups take long to appear, and confuse names.


class _Draft:
    """A text, with labels for the tokens that hold certain of its characters."""

    def __init__(self) -> None:
        self.text, self.depth = "", 0
        self.questions: list[int] = []
        self.truths: dict[int, bool] = {}
        self.people: dict[int, str] = {}
        self.asks: dict[int, bool] = {}  # the answer is due after this character
        self.written: list[range] = []  # the model's own words, which end its text

    def _mark(self, place: int, person: str, is_honest: bool) -> None:
        self.people[place], self.truths[place] = person, is_honest

    def add_story(self, story: Story, cue: str, reasons: bool) -> None:
        for one in story.statements:
            # Nobody, to keep look-ups off the word after a speaker's name, which cannot know their truth.
            self.people[len(self.text) + len(one.speaker) + 1] = ""
            self.text += f"{one.opening} "
            if one.about_honest is not None:  # at the next word, where the name is known to be whole
                self._mark(len(self.text), one.opening.split()[-1], one.about_honest)
            self.text += f"{one.claim}. "
            self._mark(len(self.text) - 2, one.speaker, one.is_honest)
            self.depth = max(self.depth, one.depth + 1)
        named = story.question.index(f" {story.about.speaker} ") + len(story.about.speaker) + 2
        self._mark(len(self.text) + named, story.about.speaker, story.about.is_honest)
        self.text += story.question
        self.questions.append(mark := len(self.text) - 1)
        self.truths[mark] = story.is_yes
        if not reasons:
            self.asks[mark] = story.is_yes
        self.text += cue
        said = story.reasoning if reasons else f" {story.answer}"
        self.written.append(range(len(self.text), len(self.text) + len(said)))
        self.text += said


def _is_plain(curriculum: Curriculum) -> bool:
    return curriculum.easy_levels > 0 or curriculum.length < _LENGTH_OF_VARIETY


class StoryData:
    """A step's rows depend on the seed and on what `draw` is given alone."""

    def __init__(self, recipe: StoryRecipe, tokenizer: PreTrainedTokenizerFast, table: Tensor, has_gate: bool) -> None:
        """`table` has the backbone's embeddings."""
        self._recipe, self._tokenizer, self._has_gate = recipe, tokenizer, has_gate
        self._answers = [_answer_token(tokenizer, answer) for answer in ANSWERS]
        if tokenizer.eos_token_id is None:
            raise ValueError("The tokenizer has no token with which to end a text. Choose another --backbone.")
        turn = tokenizer.apply_chat_template(
            [{"role": "user", "content": "\0"}], tokenize=False, add_generation_prompt=True
        )
        self._chat_opening, _, self._chat_cue = turn.partition("\0")
        self.words = capitalized_words(tokenizer)
        self._few_names = draw_names(Random(recipe.seed), EASY_LEVELS[-1][1], words=self.words)
        self.token_codes = _token_codes(table, self._name_tokens(" ".join(self._few_names)))
        self._prose = re.sub(r" +", " ", "\n".join(open_corpus(PYTHON_REFERENCE)))

    def draw(self, curriculum: Curriculum, step: int, polishes: bool = False) -> list[Row]:
        """The stories are of one shape, so that little is padding."""
        rng, is_easy = Random(f"training {self._recipe.seed} {step}"), curriculum.easy_levels > 0
        statements = curriculum.length if is_easy else round(3 * (curriculum.length / 3) ** rng.random() ** 0.6)
        # In a single short chain, the sentence before would give the answer away, and names would not be learned.
        # Deep ones are rare at first: they take many passes, and after a first mistake their labels are only noise.
        deep_share = _DEEP_SHARE_IN_POLISHING if polishes else _DEEP_SHARE
        is_deep = statements >= _MOST_EXAMPLE_STATEMENTS and rng.random() < deep_share
        chains = rng.randint(1, 2) if is_deep else max(2, -(-statements // rng.randint(2, 4)))
        examples = 0 if _is_plain(curriculum) or rng.random() > 0.25 else rng.randint(1, _MOST_EXAMPLES)
        statements = min(statements, 2 * _MOST_EXAMPLE_STATEMENTS) if examples else statements
        prose = int(_PROSE_SHARE * self._recipe.batch_tokens) * self._has_gate
        rows, room = list[Row](), self._recipe.batch_tokens - prose
        while not rows or room > len(rows[-1].tokens) / 2:
            shape = statements, min(chains, statements), examples
            rows.append(self._encoded(self._framed(rng, curriculum, *shape, MANY if polishes else FEW)))
            room -= len(rows[-1].tokens)
        width = max(len(row.tokens) for row in rows)
        return rows + [self._other_text(rng, width) for _ in range(int(prose / width + rng.random()))]

    def _framed(
        self, rng: Random, curriculum: Curriculum, statements: int, chains: int, examples: int, varied: Wordings
    ) -> _Draft:
        """Solved stories may come first. They are about the same people, as in lm-eval's prompt."""
        flips, cast = 0.5, max(statements, 2 * _MOST_EXAMPLE_STATEMENTS * bool(examples))
        if curriculum.easy_levels:
            flips, known = EASY_LEVELS[-curriculum.easy_levels]
            names = rng.sample(self._few_names[:known], min(known, cast))
        else:
            names = draw_names(rng, cast, words=self.words, alike=rng.random() < 0.5)
        draft, is_plain = _Draft(), _is_plain(curriculum)
        opening, cue, gap = rng.choice(_OPENINGS[: 1 if is_plain else None]), rng.choice(_CUES), rng.choice(_BREAKS)
        if opening and not is_plain and rng.random() < 0.25:
            draft.text = self._passage(rng, rng.randint(20, 80)).strip().capitalize() + "." + gap
        elif not (is_plain or examples) and rng.random() < 0.2:
            draft.text, cue = self._chat_opening, self._chat_cue
        wordings = _FIRST_WORDINGS if is_plain else PLAIN if rng.random() < 0.4 else varied
        for _ in range(examples):
            cast_here = rng.sample(names, rng.randint(2, _MOST_EXAMPLE_STATEMENTS))
            draft.text += opening or "Question: "
            draft.add_story(draw_story(rng, cast_here, 1, wordings), cue, self._recipe.reasoning)
            draft.text += gap or "\n\n"
        draft.text += opening or "Question: " * bool(examples)
        story = draw_story(
            rng, rng.sample(names, min(statements, len(names))), chains, wordings, rng.random() < 0.5, flips
        )
        draft.add_story(story, cue, self._recipe.reasoning)
        for about in rng.sample(story.statements, len(story.statements) // _STATEMENTS_A_QUESTION):
            draft.text += rng.choice(_BREAKS[:-1])
            draft.add_story(draw_question(rng, about, wordings), cue, self._recipe.reasoning)
        return draft

    def _encoded(self, draft: _Draft) -> Row:
        encoding = self._tokenizer(draft.text, verbose=False)
        tokens, at = encoding.input_ids, encoding.char_to_token
        spoken, truths, hashes = ([IGNORE_INDEX] * len(tokens) for _ in range(3))
        for place, person in draft.people.items():
            hashes[at(place)] = self.hash_of(person) if person else 0
        for place, truth in draft.truths.items():
            truths[at(place)] = int(truth)
        for place, is_yes in draft.asks.items():
            spoken[at(place)] = self._answers[is_yes]
        for span in draft.written:
            first, last = at(span.start - 1), at(span.stop - 1)
            spoken[first : last + 1] = [*tokens[first + 1 : last + 1], self._tokenizer.eos_token_id]
        return Row(list(map(at, draft.questions)), draft.depth, tokens, spoken, truths, hashes)

    def _name_tokens(self, name: str) -> list[int]:
        return self._tokenizer.encode(f" {name}", add_special_tokens=False, verbose=False)

    def hash_of(self, name: str) -> int:
        """The signs of a projection of its tokens' embeddings, which a model can compute for a name that is new."""
        signs = (self.token_codes[self._name_tokens(name)].sum(0) > 0).tolist()
        return sum(sign << bit for bit, sign in enumerate(signs))

    def _passage(self, rng: Random, characters: int) -> str:
        first = rng.randrange(len(self._prose) - characters)
        return self._prose[first : first + characters].partition(" ")[2]

    def _other_text(self, rng: Random, length: int) -> Row:
        """Where the model must stay silent: prose and random words, with much that looks like a story's end."""
        tokens: list[int] = []
        while len(tokens) < length:
            # A tokenizer's common words come first.
            words = [int(len(self._tokenizer) * rng.random() ** 3) for _ in range(rng.randint(1, 8))]
            text = self._passage(rng, rng.randint(15, 120)) if rng.random() < 0.5 else self._tokenizer.decode(words)
            tokens += self._tokenizer.encode(f" {text}{rng.choice(_DISTRACTIONS)}", add_special_tokens=False)
        return Row([], 0, tokens[:length], *[[IGNORE_INDEX] * length] * 3)


def _token_codes(table: Tensor, sample: list[int]) -> Tensor:
    """(tokens, BITS), along random directions that are uncorrelated over the `sample`."""
    directions = torch.randn(table.shape[1], BITS, generator=torch.Generator().manual_seed(0))
    codes = F.normalize(table.detach().float().cpu(), dim=1) @ directions
    codes -= codes[sample].mean(0)
    return codes @ torch.linalg.svd(codes[sample], full_matrices=False).Vh.T


def _answer_token(tokenizer: PreTrainedTokenizerFast, answer: str) -> int:
    asked, answered = (tokenizer.encode(text, add_special_tokens=False) for text in ("truth?", f"truth? {answer}"))
    if answered[:-1] != asked:
        raise ValueError(f"To this tokenizer, ' {answer}' is not one token. Choose another --backbone.")
    return answered[-1]
