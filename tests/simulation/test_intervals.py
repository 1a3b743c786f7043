import itertools

import numpy as np
import pytest
from scipy.stats import binomtest

from jaxeq.simulation.frames.tally import ber_interval, tally_of
from jaxeq.simulation.results.stop_rule import Point, StopRule, pieces_of

BITS, TRIALS = 2048, 500


def frames_of(random, count, failures, floor):
    """Errors after the first and last iteration: rare bursts over a floor of a few bits."""
    first = random.binomial(BITS, random.uniform(0.27, 0.33, count))
    last = np.where(random.random(count) < floor, random.integers(1, 6, count), 0)
    return np.stack([first, np.where(random.random(count) < failures, first, last)], 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("failures", "floor", "wanted"),
    [(0.5, 0.02, 100), (0.05, 0.03, 100), (0.05, 0.0, 10), (0.002, 0.01, 20), (0.0003, 0.01, 10)],
)
def test_coverage_under_the_stop_rule(failures, floor, wanted):
    random, covered = np.random.default_rng(0), 0
    truth = failures * 0.3 + (1 - failures) * floor * 3 / BITS
    for _ in range(TRIALS):
        point = Point("", 0.0, StopRule(2000, wanted))
        for first, stop in pieces_of(0, 2000):
            if not point.done:
                errors = frames_of(random, stop - first, failures, floor)
                point.offer(first, tally_of(errors, errors[:, 0]))
        low, high = ber_interval(point.tally, BITS)
        covered += low <= truth <= high
    margin = 3.5 * np.sqrt(0.95 * 0.05 / TRIALS)
    assert covered / TRIALS > 0.95 - margin
    if wanted == 100:  # with many failures the interval must not be too wide either
        assert covered / TRIALS < 0.96 + margin


@pytest.mark.parametrize("failed", [1, 7, 50])
def test_all_or_nothing_frames_give_clopper_pearson(failed):
    errors = np.where(np.arange(50) < failed, 8, 0)[:, None]
    expected = binomtest(failed, 50).proportion_ci(method="exact")
    assert ber_interval(tally_of(errors, errors[:, 0]), 8) == pytest.approx(tuple(expected))


def test_the_stop_does_not_depend_on_how_frames_arrive():
    random, tallies = np.random.default_rng(1), set()
    errors = frames_of(random, 3000, 0.03, 0.0)
    for _ in range(20):
        cuts = [0, *np.unique(random.integers(1, 3000, 15)).tolist(), 3000]
        pieces = [piece for a, b in itertools.pairwise(cuts) for piece in pieces_of(a, b - a)]
        point = Point("", 0.0, StopRule(3000, 40))
        for first, stop in random.permutation(pieces).tolist():
            point.offer(first, tally_of(errors[first:stop], errors[first:stop, 0]))
        assert point.done
        tallies.add(point.tally)
    (tally,) = tallies
    assert tally.frame_errors == (errors[: tally.frames, 1] > 0).sum() >= 40
