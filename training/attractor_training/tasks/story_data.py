"""Writes the training rows for the web of lies.

Most rows are stories, framed in the many ways in which people and benchmarks might ask them. A `_Draft` collects the
text of such a row and notes which characters carry a label, and `StoryData` turns those into labels on tokens. The
remaining rows are other text, in which the attractor must stay silent, and leave the next token to the backbone.

A story reads "Ann lies. Bo says Ann lies. Does Bo tell the truth?" These terms describe it and its training:

- A *chain* is a series of statements, its links, in which each is about the speaker of the one before.
- A *look-up* is attention from a name to the earlier sentence about that person. The model has to learn it.
- *Polishing* is an optional last phase of the run, with more wordings and more long chains.
- A *frame* is the text around a story, such as "Question: " before it and "Answer:" after it.
- *Wordings* are the phrases that a story is told in, such as "lies" or "is a liar".
- The *curriculum* raises the level as the model learns. It goes through `EASY_LEVELS`, and then raises its `length`,
  which is the most statements in a story. Its `easy_levels` counts the easy levels that are left.
- The *output gate* is the part of the model that decides where the attractor speaks, or affects the next token.
"""

import math
import re
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import PreTrainedTokenizerFast

from attractor_data.sequences.liar_names import draw_names
from attractor_data.sequences.liar_wordings import FEW, MANY, PLAIN, Wordings
from attractor_data.sequences.liars import ANSWERS, Statement, Story, draw_question, draw_story
from attractor_data.text.corpus import PYTHON_REFERENCE, open_corpus
from attractor_eval.stories import capitalized_words
from modeling_attractor.losses import IGNORE_INDEX, NUM_LABEL_BITS

from ..recipes.schema import StoryRecipe
from .curriculum import Curriculum


class EasyLevel(NamedTuple):
    """A level of the curriculum that comes before the stories grow.

    Attributes:
        flip_share: The share of statements that call someone a liar, and so flip the truth.
        name_count: The number of different names that the stories use.
    """

    flip_share: float
    name_count: int


# An answer is the parity of the flips in its chain. At even odds no single statement correlates with it, so the first
# level has fewer flips. After the flips have reached even odds, the number of names grows.
EASY_LEVELS = (EasyLevel(0.3, 32), EasyLevel(0.5, 32), EasyLevel(0.5, 256))
_EVEN_ODDS = 0.5

# Stories stay plain up to this length, until the look-ups have appeared. A plain story has the first wordings and the
# first opening, with no preamble, examples or chat template. Only the cue for its answer varies from the start.
_LENGTH_OF_VARIETY = 7
# The first stories use claims of several words. In "Ann lies", the word after the name tells all, so look-ups would
# learn to attend there, and would miss the end of a longer sentence.
_FIRST_WORDINGS = PLAIN._replace(claims=(["tells lies", "is a liar"], ["tells the truth", "is honest"]))

# A story is framed by one of each of these. An entry that is repeated is drawn more often.
_OPENINGS = ("Question: ", "Question: ", "Q: Question: ", "Q: ", "")
_ANSWER_CUES = ("", "", "\nA:", "\nA:", "\nAnswer:", " A:", " Answer:", "\n\nA:")
_VISIBLE_BREAKS = ("\n\n", "\n\n", "\n", " ")
_BREAKS = (*_VISIBLE_BREAKS, "")
# Other text is strewn with these, which look like parts of a story.
_DISTRACTIONS = ("?", "?", "?", ".", ":", "?\nA:", "? Answer:", "\nQuestion:", " Does", " Is", " says", " lies", " No")

# Once stories vary, these shares of them get each kind of variety.
_FEW_SHOT_SHARE = 0.25
_PREAMBLE_SHARE = 0.25
_CHAT_SHARE = 0.2
_PLAIN_WORDING_SHARE = 0.4

# A few-shot prompt has up to this many solved examples before its story, each with up to this many statements.
_MOST_EXAMPLES = 3
_MOST_EXAMPLE_STATEMENTS = 6
_MOST_STATEMENTS_AFTER_EXAMPLES = 2 * _MOST_EXAMPLE_STATEMENTS
# A story gets one more question for every so many statements. With a single question, answering would be learned last.
_STATEMENTS_PER_QUESTION = 5

# A deep story has all its statements in one or two chains. Such stories are rare before polishing, because they take
# many iterations, and after a first mistake their labels are only noise. They are never short: in a single short
# chain, the sentence before would give the answer away, and names would not be learned.
_DEEP_SHARE = 0.1
_DEEP_SHARE_IN_POLISHING = 0.4
_FEWEST_DEEP_STATEMENTS = 6

# This share of a step's tokens is other text, if the model has an output gate to train.
_OTHER_TEXT_SHARE = 0.08


class StoryRow(NamedTuple):
    """One training row. `spoken`, `truths` and `hashes` hold a label or `IGNORE_INDEX` for each token.

    Attributes:
        questions: The positions of the question marks of the row's questions.
        depth: The number of links in the longest chain, including the question.
        tokens: The token ids.
        spoken: The token that the model should say next, wherever an answer or its reasoning is due.
        truths: 1 if the person who was just named or has just spoken is honest, and else 0. At a question mark it is
            1 if the answer is yes.
        hashes: A hash of that person's name. Without these labels, look-ups take long to appear and confuse names.
    """

    questions: list[int]
    depth: int
    tokens: list[int]
    spoken: list[int]
    truths: list[int]
    hashes: list[int]

    @property
    def is_spoken(self) -> list[int]:
        """For each token, 1 if the attractor should speak after it, and else 0."""
        return [int(label != IGNORE_INDEX) for label in self.spoken]

    @property
    def is_question_mark(self) -> list[int]:
        """For each token, 1 if it ends a question, and else 0."""
        return [int(position in self.questions) for position in range(len(self.tokens))]


class _StoryShape(NamedTuple):
    """The shape that all stories of one step share, so that little of the batch is padding."""

    statements: int
    chains: int
    examples: int


class _Draft:
    """The text of a row as it is being written, with its labels by the position of a character.

    Attributes:
        text: The text so far.
        depth: The number of links in the longest chain so far, including the question.
        question_marks: The positions of the question marks.
        truths: Whether the person at a position is honest, or the answer to the question there is yes.
        names: The person at a position. An empty name stands for nobody.
        direct_answers: Whether the answer is yes, at each position after which the bare answer is due.
        replies: The spans of the model's own words. The model is taught to write the end token after each.
    """

    def __init__(self) -> None:
        self.text = ""
        self.depth = 0
        self.question_marks: list[int] = []
        self.truths: dict[int, bool] = {}
        self.names: dict[int, str] = {}
        self.direct_answers: dict[int, bool] = {}
        self.replies: list[range] = []

    def add_story(self, story: Story, answer_cue: str, with_reasoning: bool) -> None:
        """Appends a story's statements, its question, the cue for the answer, and the reply.

        The reply is the bare answer, or with `with_reasoning` a line for each statement and then the answer. A bare
        answer is taught right after the question mark too, so that the model can answer with or without a cue.
        """
        for statement in story.statements:
            self._add_statement(statement)

        # `about` is the statement of the person whom the question asks about.
        name = story.about.speaker
        # The 2 skips the spaces before and after the name.
        word_after_name = story.question.index(f" {name} ") + len(name) + 2
        self._label_person(len(self.text) + word_after_name, name, story.about.is_honest)
        self.text += story.question
        question_mark = len(self.text) - 1
        self.question_marks.append(question_mark)
        self.truths[question_mark] = story.is_yes
        if not with_reasoning:
            self.direct_answers[question_mark] = story.is_yes

        self.text += answer_cue
        reply = story.reasoning if with_reasoning else f" {story.answer}"
        self.replies.append(range(len(self.text), len(self.text) + len(reply)))
        self.text += reply

    def _add_statement(self, statement: Statement) -> None:
        """Appends a sentence such as "Bo says Ann lies. ", with labels for Ann and for Bo."""
        # The word after the speaker's name cannot know yet whether the speaker is honest. Labelling it as nobody keeps
        # the look-ups away from it.
        self.names[len(self.text) + len(statement.speaker) + 1] = ""
        self.text += f"{statement.opening} "
        # `opening` is the sentence up to its claim, such as "Bo says Ann". A chain's first statement, such as "Ann
        # lies", mentions nobody else, and has None here.
        if statement.about_honest is not None:
            # The label is on the word after the name, because only there is the name known to be complete.
            self._label_person(len(self.text), statement.opening.split()[-1], statement.about_honest)
        self.text += f"{statement.claim}. "
        full_stop = len(self.text) - 2
        self._label_person(full_stop, statement.speaker, statement.is_honest)
        self.depth = max(self.depth, statement.depth + 1)

    def _label_person(self, position: int, name: str, is_honest: bool) -> None:
        """Notes that the token at `position` should know this person's name and honesty."""
        self.names[position] = name
        self.truths[position] = is_honest


class StoryData:
    """Draws the rows of each training step. They depend only on the seed and on the arguments of `draw`.

    Args:
        recipe: The settings of the run.
        tokenizer: The backbone's tokenizer, with a chat template.
        embeddings: The backbone's input embeddings, of shape `(vocab_size, width)`.
        has_gate: Whether the model has an output gate, which needs other text to learn where to stay silent.

    Attributes:
        words: The capitalized words of the tokenizer's vocabulary, from which some names are drawn.
        token_codes: A code of shape `(vocab_size, NUM_LABEL_BITS)`, from which `hash_of` computes the hash of a name.

    Raises:
        ValueError: The tokenizer has no end token, or no single token for "Yes" or for "No".
    """

    def __init__(
        self, recipe: StoryRecipe, tokenizer: PreTrainedTokenizerFast, embeddings: Tensor, has_gate: bool
    ) -> None:
        self._recipe = recipe
        self._tokenizer = tokenizer
        self._has_gate = has_gate
        self._answer_tokens = [_answer_token(tokenizer, answer) for answer in ANSWERS]
        if tokenizer.eos_token_id is None:
            raise ValueError("The tokenizer has no token with which to end a text. Choose another --backbone.")

        # Rendering a placeholder shows what the chat template puts before and after a user's words.
        placeholder = "\0"
        chat = [{"role": "user", "content": placeholder}]
        rendered = tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
        self._chat_opening, _, self._chat_cue = rendered.partition(placeholder)

        self.words = capitalized_words(tokenizer)
        self._easy_names = draw_names(Random(recipe.seed), EASY_LEVELS[-1].name_count, words=self.words)
        self.token_codes = _token_codes(embeddings, self._name_tokens(" ".join(self._easy_names)))
        # Python's language reference needs no download, and supplies the preambles and the other text.
        self._prose = re.sub(r" +", " ", "\n".join(open_corpus(PYTHON_REFERENCE)))

    def draw(self, curriculum: Curriculum, step: int, polishes: bool = False) -> list[StoryRow]:
        """Draws the rows of one step, for all processes.

        Args:
            curriculum: The level that the run has reached.
            step: The number of steps done.
            polishes: Whether the run is in its polishing phase, with more wordings and more long chains.

        Returns:
            Rows with about `batch_tokens` tokens in all: first the stories, and then any other text.
        """
        rng = Random(f"training {self._recipe.seed} {step}")
        shape = _draw_shape(rng, curriculum, polishes)
        varied_wordings = MANY if polishes else FEW
        other_text_tokens = int(_OTHER_TEXT_SHARE * self._recipe.batch_tokens) if self._has_gate else 0

        rows: list[StoryRow] = []
        room = self._recipe.batch_tokens - other_text_tokens
        # Another story is added as long as about half of it fits.
        while not rows or room > len(rows[-1].tokens) / 2:
            rows.append(self._encode(self._write_story(rng, curriculum, shape, varied_wordings)))
            room -= len(rows[-1].tokens)

        width = max(len(row.tokens) for row in rows)
        other_row_count = int(other_text_tokens / width + rng.random())  # Rounding at random keeps the mean share.
        return rows + [self._draw_other_text(rng, width) for _ in range(other_row_count)]

    def hash_of(self, name: str) -> int:
        """Hashes `name` to `NUM_LABEL_BITS` bits, by the signs of a projection of its tokens' embeddings.

        A model can compute such a hash for a name that it has never seen.
        """
        signs = (self.token_codes[self._name_tokens(name)].sum(0) > 0).tolist()
        return sum(sign << bit for bit, sign in enumerate(signs))

    def _write_story(self, rng: Random, curriculum: Curriculum, shape: _StoryShape, varied: Wordings) -> _Draft:
        """Writes one row: perhaps a preamble and solved examples, then a story, and then further questions on it.

        `varied` holds the wordings that the row may use once the stories are no longer plain.
        """
        with_reasoning = self._recipe.reasoning
        is_plain = _is_plain(curriculum)
        names = self._draw_cast(rng, curriculum, shape)
        opening = rng.choice(_OPENINGS[:1] if is_plain else _OPENINGS)
        answer_cue = rng.choice(_ANSWER_CUES)
        gap = rng.choice(_BREAKS)

        draft = _Draft()
        if opening and not is_plain and rng.random() < _PREAMBLE_SHARE:
            preamble = self._draw_passage(rng, rng.randint(20, 80))
            draft.text = f"{preamble.strip().capitalize()}.{gap}"
        elif not is_plain and not shape.examples and rng.random() < _CHAT_SHARE:
            draft.text = self._chat_opening
            answer_cue = self._chat_cue
        wordings = _draw_wordings(rng, is_plain, varied)

        if shape.examples and not opening:
            opening = "Question: "  # Something has to mark where each story begins.
        for _ in range(shape.examples):
            # The examples are about the same people as the story, as they are in lm-eval's prompt.
            example_names = rng.sample(names, rng.randint(2, _MOST_EXAMPLE_STATEMENTS))
            draft.text += opening
            draft.add_story(draw_story(rng, example_names, 1, wordings), answer_cue, with_reasoning)
            draft.text += gap or "\n\n"

        speakers = rng.sample(names, min(shape.statements, len(names)))
        asks_about_anyone = rng.random() < 0.5
        # `easy_levels` counts down, so this index from the end gives the current easy level.
        flip_share = EASY_LEVELS[-curriculum.easy_levels].flip_share if curriculum.easy_levels else _EVEN_ODDS
        story = draw_story(rng, speakers, shape.chains, wordings, asks_about_anyone, flip_share)
        draft.text += opening
        draft.add_story(story, answer_cue, with_reasoning)

        # Further questions give more answers to learn from for each story. They follow as running text, even in a row
        # that began as a chat, so such a row is no well-formed conversation past its first answer.
        for statement in rng.sample(story.statements, len(story.statements) // _STATEMENTS_PER_QUESTION):
            draft.text += rng.choice(_VISIBLE_BREAKS)
            draft.add_story(draw_question(rng, statement, wordings), answer_cue, with_reasoning)
        return draft

    def _draw_cast(self, rng: Random, curriculum: Curriculum, shape: _StoryShape) -> list[str]:
        """Draws the names for one row, with enough of them for its examples to differ from its story.

        An easy level draws from a fixed list of names. After those levels, half of the rows get names that look alike.
        """
        count = max(shape.statements, _MOST_STATEMENTS_AFTER_EXAMPLES) if shape.examples else shape.statements
        if curriculum.easy_levels:
            known_count = EASY_LEVELS[-curriculum.easy_levels].name_count
            return rng.sample(self._easy_names[:known_count], min(known_count, count))
        look_alike = rng.random() < 0.5
        return draw_names(rng, count, words=self.words, alike=look_alike)

    def _encode(self, draft: _Draft) -> StoryRow:
        """Tokenizes a draft, and moves each label from its character to the token that holds that character."""
        encoding = self._tokenizer(draft.text, verbose=False)
        tokens = encoding.input_ids
        token_at = encoding.char_to_token

        hashes = [IGNORE_INDEX] * len(tokens)
        for position, name in draft.names.items():
            hashes[token_at(position)] = self.hash_of(name) if name else 0
        truths = [IGNORE_INDEX] * len(tokens)
        for position, truth in draft.truths.items():
            truths[token_at(position)] = int(truth)

        spoken = [IGNORE_INDEX] * len(tokens)
        for position, is_yes in draft.direct_answers.items():
            spoken[token_at(position)] = self._answer_tokens[is_yes]
        for reply in draft.replies:
            before = token_at(reply.start - 1)
            last = token_at(reply.stop - 1)
            spoken[before : last + 1] = [*tokens[before + 1 : last + 1], self._tokenizer.eos_token_id]

        questions = [token_at(position) for position in draft.question_marks]
        return StoryRow(questions, draft.depth, tokens, spoken, truths, hashes)

    def _draw_other_text(self, rng: Random, length: int) -> StoryRow:
        """Draws a row without labels, of prose and random words, with much that looks like the end of a story."""
        tokens: list[int] = []
        while len(tokens) < length:
            # Cubing favours the low ids, which are a tokenizer's common words.
            random_ids = [int(len(self._tokenizer) * rng.random() ** 3) for _ in range(rng.randint(1, 8))]
            if rng.random() < 0.5:
                text = self._draw_passage(rng, rng.randint(15, 120))
            else:
                text = self._tokenizer.decode(random_ids)
            tokens += self._tokenizer.encode(f" {text}{rng.choice(_DISTRACTIONS)}", add_special_tokens=False)
        no_labels = [IGNORE_INDEX] * length
        return StoryRow([], 0, tokens[:length], spoken=no_labels, truths=no_labels, hashes=no_labels)

    def _draw_passage(self, rng: Random, characters: int) -> str:
        """Draws up to so many characters of prose, starting with a whole word."""
        start = rng.randrange(len(self._prose) - characters)
        _cut_word, _, passage = self._prose[start : start + characters].partition(" ")
        return passage

    def _name_tokens(self, name: str) -> list[int]:
        """Tokenizes a name as it stands inside a sentence."""
        return self._tokenizer.encode(f" {name}", add_special_tokens=False, verbose=False)


def _is_plain(curriculum: Curriculum) -> bool:
    """Tells whether the stories of this level are still plain, with one opening and the first wordings."""
    return curriculum.easy_levels > 0 or curriculum.length < _LENGTH_OF_VARIETY


def _draw_shape(rng: Random, curriculum: Curriculum, polishes: bool) -> _StoryShape:
    """Draws the numbers of statements, chains and solved examples for the stories of one step."""
    if curriculum.easy_levels:
        statements = curriculum.length
    else:
        # This lies between 3 and the curriculum's length, on a log scale that leans towards the long end.
        exponent = rng.random() ** 0.6
        statements = round(3 * (curriculum.length / 3) ** exponent)

    deep_share = _DEEP_SHARE_IN_POLISHING if polishes else _DEEP_SHARE
    if statements >= _FEWEST_DEEP_STATEMENTS and rng.random() < deep_share:
        chains = rng.randint(1, 2)
    else:
        chain_length = rng.randint(2, 4)
        chains = max(2, math.ceil(statements / chain_length))

    examples = 0
    if not _is_plain(curriculum) and rng.random() <= _FEW_SHOT_SHARE:
        examples = rng.randint(1, _MOST_EXAMPLES)
        statements = min(statements, _MOST_STATEMENTS_AFTER_EXAMPLES)
    return _StoryShape(statements, min(chains, statements), examples)


def _draw_wordings(rng: Random, is_plain: bool, varied: Wordings) -> Wordings:
    """Chooses the set of phrases that one row is written with."""
    if is_plain:
        return _FIRST_WORDINGS
    return PLAIN if rng.random() < _PLAIN_WORDING_SHARE else varied


def _token_codes(embeddings: Tensor, name_tokens: list[int]) -> Tensor:
    """Projects every embedding onto a random direction for each bit, centred and uncorrelated over `name_tokens`.

    `name_tokens` are the tokens of typical names. Centring over them makes each bit of a name's hash about as often 0
    as 1, and rotating to their principal axes keeps the bits from repeating each other. The seed is fixed, so a resumed
    run gets the same codes from the same embeddings.
    """
    directions = torch.randn(embeddings.shape[1], NUM_LABEL_BITS, generator=torch.Generator().manual_seed(0))
    codes = F.normalize(embeddings.detach().float().cpu(), dim=1) @ directions
    codes -= codes[name_tokens].mean(0)
    principal_axes = torch.linalg.svd(codes[name_tokens], full_matrices=False).Vh
    return codes @ principal_axes.T


def _answer_token(tokenizer: PreTrainedTokenizerFast, answer: str) -> int:
    """Returns the token with which an answer follows a question mark."""
    asked = tokenizer.encode("truth?", add_special_tokens=False)
    answered = tokenizer.encode(f"truth? {answer}", add_special_tokens=False)
    if answered[:-1] != asked:
        raise ValueError(f"To this tokenizer, ' {answer}' is not one token. Choose another --backbone.")
    return answered[-1]
