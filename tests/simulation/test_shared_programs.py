"""Curves share compiled programs, and that changes none of their counts."""

import collections
import contextlib
import sys
from unittest import mock

import jax.monitoring
import numpy as np
import pytest
from combinations import Own
from helpers import small

from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames import pool
from jaxeq.simulation.frames.decoding import simulate
from jaxeq.simulation.frames.job import sharing_programs
from jaxeq.simulation.results.counts import SweepCounts
from jaxeq.simulation.scheduling.batches import Batches
from jaxeq.simulation.scheduling.curve_work import being_compiled
from jaxeq.simulation.scheduling.dispatch import dispatch
from jaxeq.simulation.scheduling.rare_plan import RarePlan, RareWork
from jaxeq.simulation.scheduling.run import run_grid

FIVE = "bp-ga", "bp-ep", "bp-pga", "bp-ep-pga", "map"


def jobs_of(lanes=16, **settings):
    """Each curve's name, its job alone, and its job among the others."""
    grid = Grid(small(**settings))
    curves = grid.curves(grid.experiment.receivers)
    shared = sharing_programs([curve.job for curve in curves], [lanes] * len(curves))
    return [(curve.labels["curve"], curve.job, job) for curve, job in zip(curves, shared)]


def families(lanes=16, **settings):
    found = collections.defaultdict(list)
    for name, _, job in jobs_of(lanes, **settings):
        found[job.program(lanes)].append(name)
    return list(found.values())


@contextlib.contextmanager
def on_compiling(action):
    """Call `action(name)` for each program that is compiled, or read from the cache on disk."""
    listeners = [action]

    def listener(event, _, fun_name="", **__):
        if listeners and event.endswith("backend_compile_duration"):
            listeners[0](fun_name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield
    finally:
        listeners.clear()  # the oldest jax cannot remove one


def test_which_curves_share_a_program():
    others = "awgn", "dfe", "shortened", Own()
    assert families(receivers=FIVE + others) == [[*FIVE], ["awgn"], ["dfe"], ["shortened"], ["Own"]]
    # They differ in their damping, their clip and their rule too.
    assert families(receivers=FIVE, modulation="16qam") == [[*FIVE]]
    # On few lanes, the others keep their messages in windows, and map does not.
    assert families(1, receivers=FIVE, info_bits=2048) == [[*FIVE[:4]], ["map"]]
    assert list(map(len, families(receivers=FIVE[:4], pga_size=[3, 5]))) == [4, 2]


def test_the_order_of_the_receivers_does_not_change_the_program():
    forward, backward = (jobs_of(receivers=names)[0][2] for names in (FIVE, FIVE[::-1]))
    assert forward.program(16) == backward.program(16)


@pytest.mark.parametrize(
    "settings",
    [
        {"receivers": ("bp-ga", "bp-ep-pga", "map"), "modulation": "4pam", "ebn0": 9},
        pytest.param(
            {"receivers": ("bp-ep", "map"), "inner_iterations": 1, "ebn0": 5}
            | {"channels": "rayleigh:3", "preamble": 15, "csi": "turbo"},
            marks=pytest.mark.long,
        ),
    ],
    ids=["clipped", "learned"],
)
def test_a_shared_program_gives_each_curve_what_its_own_does(x64, settings):
    found = set()
    for name, alone, shared in jobs_of(**settings):
        assert shared.switched is not None and shared.switched is not alone.loop
        own, other = (simulate(job, settings["ebn0"], 0, 48, 16) for job in (alone, shared))
        np.testing.assert_array_equal(other.errors, own.errors, name)
        np.testing.assert_array_equal(other.iterations, own.iterations, name)
        np.testing.assert_allclose(other.tap_error, own.tap_error, rtol=1e-3)
        found.add(own.errors.tobytes())
    assert len(found) == len(settings["receivers"]), "two curves are alike, and could be mixed up"


def test_frames_that_outlast_their_pool_count_as_in_one_pool(monkeypatch):
    ((_, job, _),) = jobs_of()
    whole = simulate(job, 3.0, 7, 75, 16)
    monkeypatch.setattr(pool, "_MOST_GROUPS", 2)
    in_pools = simulate(job, 3.0, 7, 75, 3)  # as no other test has three lanes, this traces anew
    assert len(set(whole.iterations)) > 1
    np.testing.assert_array_equal(in_pools.errors, whole.errors)
    np.testing.assert_array_equal(in_pools.iterations, whole.iterations)


def test_three_curves_on_two_workers_compile_two_programs_after_the_table_names_them(capsys):
    experiment = small(receivers=("bp-ga", "bp-ep", "map"), info_bits=59, frames=200)
    grid = Grid(experiment)  # which runs the encoder, to know the code
    with on_compiling(lambda name: print("compiled", name, file=sys.stderr)):
        curves = grid.curves(grid.experiment.receivers)
        run_grid(grid, curves, None, 2, None, None, progress=True)
    first, *later = capsys.readouterr().err.splitlines()
    assert first.endswith("compiling bp-ga, bp-ep, map")
    programs = [line for line in later if line.startswith("compiled")]
    assert programs == ["compiled jit(fill_pool)", "compiled jit(_decode)"]


def test_the_table_names_what_compiles_for_a_survey_too():
    grid = Grid(small(rare=True))
    (curve,) = grid.curves(grid.experiment.receivers)
    counts = SweepCounts(grid.identity(), grid.esn0_offset, {}, [])
    run = {"ebn0": [2.0, 4.0], "levels": {}, **grid.stop_rule()._asdict()}
    counts.begin(run, [curve.labels], ())
    work = RareWork(
        counts, run["curves"][0], curve.job, Batches(16, 16), (2.0, 4.0), grid.stop_rule(), "ebn0"
    )
    never_done = mock.Mock(slots=lambda: 1)
    assert not being_compiled([work])
    next(dispatch(RarePlan([work], None, is_open=False), never_done))
    assert being_compiled([work]) == {work.program}
