"""Every race between the two steps ends."""

import pytest

from torchsosp.minibatch.primal.race import Race


def ending(lead, noise):
    race = Race()
    for step in range(1, 3000):
        if race.judge(lead, lambda: noise):
            assert race.plain_shown
            return "lost", step
        if race.won:
            return "won", step
    return None


@pytest.mark.parametrize(
    ("lead", "noise", "expected"),
    [
        (40.0, False, ("won", 1)),
        (-2.0, True, ("lost", 50)),
        (0.01, True, ("lost", 500)),
        (-0.01, True, ("lost", 500)),
        (1.0, True, ("won", 500)),
        (-2.0, False, ("lost", 1500)),
    ],
)
def test_a_race_ends_whatever_the_lead(lead, noise, expected):
    assert ending(lead, noise) == expected
