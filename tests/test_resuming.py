"""An LDPC decoder that keeps its messages between the passes of a receiver."""

import json
import shutil

import numpy as np
import pytest
from helpers import DATA, send, small

import jaxeq
from jaxeq.experiment.grid import Grid
from jaxeq.experiment.params import read_params

CHECKS = jaxeq.regular_parity_check(96)
LDPC = {"code": "ldpc:96,3,6", "info_bits": None}


def test_on_the_same_llrs_its_passes_add_up_to_one_long_decoding(x64):
    """Without ISI, BPSK gives the decoder the same LLRs in every pass. Five have 16 rounds each."""
    kept, long = (
        jaxeq.Punctured(jaxeq.LDPCCode(CHECKS, iterations=n), "01111111") for n in (None, 32)
    )
    link = jaxeq.Link(kept)
    _, received = send(link, [1.0], 0.9, 4)
    trace = jaxeq.Receiver(link, "awgn", iterations=5)(received, [1.0], 0.9, trace=True).trace
    expected = long.decode(trace.equalizer_llr[0]).extrinsic
    np.testing.assert_allclose(trace.decoder_llr[1], expected, atol=1e-6)
    assert abs(trace.decoder_llr[0] - expected).max() > 0.01


def test_given_rounds_and_ksep_start_afresh_and_keep_their_old_curves():
    def curve(receiver, **settings):
        grid = Grid(small(**LDPC, **settings))
        (found,) = grid.curves([receiver])
        return found.job.loop.rounds, found.labels["algorithm"], grid.identity()

    kept, given = curve("bp-ep"), curve("bp-ep", decoder_iterations=20)
    assert (kept[:2], given[:2], curve("ksep")[:2]) == ((20, 102), (None, 2), (None, 2))
    assert kept[2] == given[2], "they share a folder"


def test_a_saved_receiver_keeps_its_kind_of_decoder(tmp_path):
    for rounds in (None, 20):
        link = jaxeq.Link(jaxeq.LDPCCode(CHECKS, iterations=rounds))
        jaxeq.save_receiver(jaxeq.Receiver(link), tmp_path)
        (curve,) = Grid(jaxeq.Experiment(params=tmp_path)).curves(["bp-ep-pga"])
        assert curve.job.loop.rounds == (None if rounds else 4)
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
    assert stopped["mean_iterations"] < 20
    assert full["ber_low"] < stopped["ber"] < full["ber_high"]
