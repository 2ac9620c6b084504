"""Which replies count as right, by exact match and by their final answer."""

import pytest

from attractor_eval.answer_matching import AnswerKey

OPENS_THINKING = "assistant\n<think>\n"


@pytest.mark.parametrize(
    ("references", "prompt", "reply", "is_exact", "has_final_answer"),
    [
        (["Bed 1."], "", " Bed 1.\n", True, True),
        (["Bed 1."], "", "bed 1", False, False),
        (["Bed 1."], "", "<think>\nBed 2?\n</think>\n\nBed 1.", True, True),
        (["Bed 1."], "", "[THINK]Hm.[/THINK]Bed 1.", True, True),
        (["Bed 1."], "", "<think></think> <think>Hm.</think>Bed 1.", True, True),
        (["Bed 1."], "", "<think>Bed 1.</think>Bed 2.", False, False),
        (["Bed 1."], "", "<think>Bed 1.", False, False),
        (["Bed 1."], OPENS_THINKING, "Bed 2?</think>Bed 1.", True, True),
        (["Bed 1."], OPENS_THINKING, "Bed 1.</think>Bed 2.", False, False),
        (["<think>Line 1.</think>Bed 1."], "", "<think>Hm.</think>Bed 1.", True, True),
        (["Line 1.</think>Bed 1."], OPENS_THINKING, "Hm.</think>Bed 1.", True, True),
        (["<think>Hm.</think>"], "", "<think>Hm.</think>", True, True),
        (["<think>Hm.</think>"], "", "<think>No.</think>", False, False),
        (["rocket", "arugula"], "", "arugula", True, True),
        (["rocket", "arugula"], "", "rocket arugula", False, False),
        (["2 * 3 = 6.\n#### 6"], "", "Three and three.\n#### 6", False, True),
        (["2 * 3 = 6.\n#### 6"], "", "2 * 3 = 6.\n#### 60", False, False),
        (["So.\n#### 1,000"], "", "It is $\\boxed{1000}$.", False, True),
        (["#### Steps\nDig."], "", "#### Steps\nSow.", False, False),
        (["1,2"], "", "\\boxed{12}", False, False),
        (["8"], "", "Not \\boxed{7} but \\boxed{ 8 }.", False, True),
        (["8"], "", "<think>\\boxed{8}</think>Nine.", False, False),
        (["8"], "", "\\boxed{8", False, False),
        (["So \\boxed{\\frac{1}{2}}."], "", "\\boxed{\\frac{1}{2}}", False, True),
        (["So \\boxed{\\frac{1}{2}}."], "", "\\boxed{\\frac{1}{3}}", False, False),
    ],
)
def test_a_reply_is_judged_by_what_follows_its_thinking(references, prompt, reply, is_exact, has_final_answer):
    key = AnswerKey(references, prompt)
    assert key.is_exact_match(reply) == is_exact
    assert key.is_final_answer_match(reply) == has_final_answer
    if is_exact:
        assert all(key.may_become_exact_match(reply[:length]) for length in range(len(reply) + 1))


@pytest.mark.parametrize("start", ["Bed 2", "<b", "<think>Bed 1.</think>Bed 2"])
def test_a_wrong_start_is_known_to_be_wrong(start):
    assert not AnswerKey(["Bed 1."]).may_become_exact_match(start)
