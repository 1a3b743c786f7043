"""An LDPC decoder that keeps its messages between the passes of a receiver."""

import json
import shutil

import numpy as np
import pytest
from helpers import DATA, send, small

import jaxeq
from jaxeq.link.codes.code import first_decoder_state
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.params import read_params
from jaxeq.simulation.results.counts import SweepCounts

CHECKS = jaxeq.regular_parity_check(96)
LDPC = {"code": "ldpc:96,3,6", "info_bits": None}


def rounds_of(loop):
    """The rounds in each pass of an LDPC decoder that keeps its messages, or None."""
    state = first_decoder_state(loop.link.code, 1, loop.iterations)
    return state.rounds if loop.keeps_decoder_state else None


def test_its_passes_are_those_of_dense_belief_propagation(x64):
    """Without ISI, BPSK gives the decoder the same LLRs in every pass. Each has 8 rounds."""
    link, sent = (
        jaxeq.Link(jaxeq.Punctured(jaxeq.LDPCCode(CHECKS), "01111111")),
        np.arange(96) % 8 > 0,
    )
    _, received = send(link, [1.0], 1.2, 1)
    trace = jaxeq.Receiver(link, "awgn", iterations=12)(received, [1.0], 1.2, trace=True).trace
    llr, edges = np.zeros(96), CHECKS.toarray() > 0
    llr[sent], messages = trace.equalizer_llr[0, :, 0], np.zeros(edges.shape)
    for found in trace.decoder_llr[:3, :, 0]:
        messages *= 0.75
        for _ in range(8):
            soft = np.where(edges, np.tanh((llr + messages.sum(0) - messages) / 2), 1)
            others = np.where(np.eye(96, dtype=bool), 1, soft[:, None]).prod(2)
            messages = 2 * np.arctanh(edges * others)
        np.testing.assert_allclose(found, messages.sum(0)[sent], atol=1e-3)


def test_given_rounds_and_ksep_start_afresh_and_keep_their_old_curves():
    def curve(receiver, **settings):
        grid = Grid(small(**LDPC, **settings))
        (found,) = grid.curves([receiver])
        return rounds_of(found.job.loop), found.labels["algorithm"], grid.identity()

    kept, given = curve("bp-ep"), curve("bp-ep", decoder_iterations=20)
    assert (kept[:2], given[:2], curve("ksep")[:2]) == ((20, 102), (None, 2), (None, 2))
    assert kept[2] == given[2], "they share a folder"


def test_the_two_decoders_curves_say_which_they_are():
    grids = [Grid(small(**LDPC, decoder_iterations=rounds)) for rounds in (20, None)]
    counts = SweepCounts(grids[0].identity(), grids[0].esn0_offset, {}, [])
    keys = [counts.enter(grid.curves(["bp-ep"])[0].labels) for grid in grids]
    names = [counts.series[key].labels["curve"] for key in keys]
    assert names == ["bp-ep", "bp-ep, LDPC messages kept"]


def test_a_saved_receiver_keeps_its_kind_of_decoder(tmp_path):
    for rounds in (None, 20):
        link = jaxeq.Link(jaxeq.LDPCCode(CHECKS, iterations=rounds))
        jaxeq.save_receiver(jaxeq.Receiver(link), tmp_path)
        (curve,) = Grid(jaxeq.Experiment(params=tmp_path)).curves(["bp-ep-pga"])
        assert rounds_of(curve.job.loop) == (None if rounds else 3)
    old = shutil.copy(DATA / "version1" / "params.json", tmp_path / "old.json")
    assert "decoder_iterations" not in json.loads(old.read_text())["link"]
    assert read_params(old).link["decoder_iterations"] == 20


@pytest.mark.long
def test_giving_up_on_stuck_frames_saves_passes_and_keeps_the_errors(optimized):
    settings = {"code": "ldpc:2048,3,6", "receivers": "bp-ep", "ebn0": 5, "frames": 64}
    stopped, full = (
        jaxeq.run_sweep(jaxeq.Experiment(early_stop=stop, **settings), workers=1)
        for stop in (True, False)
    )
    assert stopped["frame_errors"] >= full["frame_errors"] > 48
    assert stopped["mean_iterations"] < 0.9 * full["mean_iterations"]
    assert full["ber_low"] < stopped["ber"] < full["ber_high"]
