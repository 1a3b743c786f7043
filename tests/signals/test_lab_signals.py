"""What labs really have: carriers, frames, waveforms, two rails, two signals, slips, no symbols."""

import contextlib
import json

import labs
import numpy as np
import pytest
import scipy.signal
from capture_stages import located, trained_on
from helpers import csv_rows, long, run

import jaxeq
from jaxeq import InputError
from jaxeq.checks import InputWarning
from jaxeq.files.links.captured_link import read_captured_link
from jaxeq.signals.captures.diagnostics import check_counts, check_training
from jaxeq.signals.captures.findings import described
from jaxeq.signals.captures.inputs import Sampling, open_inputs
from jaxeq.signals.captures.paired_prbs import PairedPrbs, as_two_streams
from jaxeq.signals.captures.prbs import PRBS, Prbs
from jaxeq.signals.captures.precoding import Precoded
from jaxeq.signals.captures.start import aligned
from jaxeq.signals.captures.waveform import held_symbols, shaped_symbols
from jaxeq.simulation.experiment.grid import Grid

pytestmark = pytest.mark.usefixtures("fast_if_long")
COUNT = 7000
FOUR, QPSK, SIXTEEN = labs.levels(4, COUNT), labs.qam(4, COUNT), labs.qam(16, COUNT)


def equalized(samples, sent, out=None, **options):
    options = {"sps": 2, "train": 2000, "with_map": False} | options
    return jaxeq.equalize_capture(samples, sent, out, **options)


def assert_no_errors(found, bits):
    assert found.complete and found.results["bits"][2] > bits
    assert found.results["bit_errors"][2] == 0


def assert_same_symbols(found, sent):
    assert abs(np.corrcoef(found, sent)[0, 1]) == pytest.approx(1, abs=1e-4)


# The examples of IEEE 802.3, 120.5.11.2.1 and 120.5.11.2.2. PRBS31Q has the bits inverted.
@pytest.mark.parametrize(
    ("name", "levels"),
    [
        ("prbs13", "1031320220111130103121231210012102121023131112"),
        ("prbs31", "22222222222222012222222222220002222222222201201222"),
    ],
)
def test_the_quaternary_patterns_are_the_standards(name, levels):
    bits = np.array([[(0, 0), (0, 1), (1, 1), (1, 0)][int(x)] for x in levels]).ravel()
    bits ^= name == "prbs31"
    order, taps = PRBS[name]
    prbs = Prbs(order, taps, int(bits[:order] @ 2 ** np.arange(order)))
    np.testing.assert_array_equal(prbs.values(0, len(bits)), bits)


@pytest.mark.parametrize(
    ("sent", "is_precoded"),
    [("prbs13q", False), ("prbs13q", True), long("prbs31q", True), long("file", True)],
)
def test_precoding_is_recognised(sent, is_precoded):
    bits = labs.prbs(*PRBS["prbs31" if sent == "prbs31q" else "prbs13"], 20_000) ^ (
        sent == "prbs31q"
    )
    source = labs.gray_levels(bits, 2)
    line = labs.precoded(source, 1) if is_precoded else source
    samples = -labs.capture(line[700:], "gaussian", 20, sps=2)
    start = located(samples, source if sent == "file" else sent, 2)
    first = 700 + round(start.time / 2)
    assert isinstance(start.sent.pattern, Precoded) == is_precoded
    assert_same_symbols(start.sent.symbols(-500, 8000), line[first - 500 : first + 8000])


def two_streams(samples, name, modulation=None):
    inputs = open_inputs(samples, name, Sampling(2), modulation, contextlib.ExitStack())
    return as_two_streams(aligned(inputs.front, inputs.sent[0], 4000), inputs.sent[0])


@pytest.mark.parametrize(
    ("name", "weight", "modulation"),
    [
        ("prbs15", -0.5, "4pam"),
        ("prbs15", 0.25, "bpsk"),
        long("prbs11", -1j, "qpsk"),
        long("prbs31", 1j, "qpsk"),
    ],
)
def test_one_prbs_at_two_delays_makes_four_points(name, weight, modulation):
    stream = 2.0 * labs.prbs(*PRBS[name], 11_000) - 1
    sent = stream[:10_000] + weight * stream[1000:]
    start = two_streams(labs.capture(sent, "gaussian", 18, sps=2), name)
    assert start.sent.mapping.modulation == modulation
    expected = (stream if modulation == "bpsk" else sent)[round(start.time / 2) :]
    assert_same_symbols(start.sent.symbols(0, 9000), expected[:9000])


def test_a_second_stream_that_could_be_an_echo_needs_the_modulation():
    stream = 2.0 * labs.prbs(*PRBS["prbs15"], COUNT) - 1
    samples = labs.capture(stream[30:] + stream[:-30] / 2, "gaussian", 18, sps=2)
    with pytest.warns(InputWarning, match="taken for an echo"):
        assert two_streams(samples, "prbs15").sent.mapping.modulation == "bpsk"
    assert isinstance(two_streams(samples, "prbs15", "4pam").sent.pattern, PairedPrbs)


@pytest.mark.long
def test_qpsk_from_one_prbs_is_counted_under_a_wide_laser():
    stream = 2.0 * labs.prbs(*PRBS["prbs15"], 20_000) - 1
    samples = labs.capture(stream[97:] + 1j * stream[:-97], "nyquist", 15, sps=2, carrier=1e-3)
    assert_no_errors(equalized(samples * labs.laser(len(samples), 1e-3 / 2), "prbs15"), 35_000)


@pytest.mark.parametrize("dropped", [3, 1000])
def test_samples_that_were_dropped_in_the_training_are_named(dropped):
    samples = np.delete(labs.capture(FOUR, "tail", 22, sps=4), 4 * 2500 + np.arange(dropped))
    trained, _, _ = trained_on(samples, FOUR, 4, 3000)
    cause = r"near sample (9[5-9]|10[01])\d\d, as if samples were dropped.*Train on 2[34]00"
    with pytest.warns(InputWarning, match=cause):
        check_training(trained, np.zeros((1, 2)))
    with pytest.raises(InputError, match=cause):
        check_training(trained, np.full((1, 2), 0.4))


@pytest.mark.filterwarnings("error")
def test_a_trellis_that_is_clearly_behind_a_dfe_gets_a_warning():
    rows = {"ffe": {"ber_high": 1e-2}, "dfe": {"ber_high": 1e-3}}
    check_counts(rows | {"shortened": {"ber_low": 1e-3}})
    with pytest.warns(InputWarning, match="shortened makes more errors than dfe"):
        check_counts(rows | {"shortened": {"ber_low": 2e-3}})


@pytest.mark.long
def test_two_lanes_that_are_given_in_the_wrong_way_get_warnings():
    other = labs.levels(4, COUNT, 5)
    lanes = [labs.capture(x, "nyquist", 24, sps=2, seed=i) for i, x in enumerate((FOUR, other))]
    with pytest.warns(InputWarning, match="If they are two lanes"):
        equalized(lanes[0] + 1j * lanes[1], FOUR)
    with pytest.warns(InputWarning, match="aggressor is [56].. dB stronger"):
        equalized(lanes[0] / 2 + lanes[1], [FOUR, other])


@pytest.mark.long
def test_behind_a_precoder_a_burst_costs_two_symbols():
    source = labs.gray_levels(labs.prbs(*PRBS["prbs13"], 24_000), 2)
    line = labs.precoded(source)
    wrong = (line[7000:7006] + 3) / 2 + [1, -1, 1, -1, 1, -1]
    line[7000:7006] = 2 * (wrong % 4) - 3
    found = equalized(labs.capture(line, "nyquist", 25, sps=2), "prbs13q", with_map=True)
    assert found.complete and set(found.results["bit_errors"]) == {2}


@pytest.mark.parametrize(
    ("pulse", "sps", "carrier"), [("nyquist", 5, -1.37), ("radio", 2.5, 0.31), long("tail", 1, 0.4)]
)
def test_a_carrier_is_found_anywhere_in_the_band(pulse, sps, carrier):
    start = located(labs.capture(SIXTEEN, pulse, 18, sps=sps, carrier=carrier), SIXTEEN, sps)
    assert start.front.carrier + start.carrier == pytest.approx(carrier, abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"carrier": 1.2}, {"carrier": 2e9, "baud": 2e9}], ids=str)
def test_real_samples_on_a_carrier_that_is_only_roughly_known(options):
    samples = 3 + labs.capture(SIXTEEN, "nyquist", 22, sps=6.3, carrier=1.25).real
    assert_no_errors(equalized(samples, SIXTEEN, sps=6.3, **options), 19_000)


def test_of_two_copies_of_a_payload_the_right_one_is_taken():
    payload = labs.qam(4, 4000, 1)
    sent = np.concatenate([payload, QPSK[:700], payload, QPSK[700:1400], payload, QPSK[1400:]])
    for copy in range(3):
        start = located(labs.capture(sent[4700 * copy + 900 :][:6000], "nyquist", 15), sent)
        assert start.sent.start - round(start.time) == 4700 * copy + 900


@pytest.mark.long
def test_a_frames_zeros_and_header_are_neither_counted_nor_lose_a_lasers_phase():
    header = 2.5 * np.exp(1j * np.pi * np.arange(300) ** 2 / 300)
    frame = np.concatenate([np.zeros(60), header, np.zeros(60), SIXTEEN[:2500]])
    samples = labs.capture(np.tile(frame, 4), "radio", 26, sps=2)
    found = equalized(samples * labs.laser(len(samples), 5e-6), frame)
    assert_no_errors(found, 4 * 8000)
    assert found.results["bits"][2] < 4 * (10_000 - 1500)


def root_raised_cosine(symbols, sps):
    """A waveform that repeats, with a roll-off of 0.2."""
    cycles = np.fft.fftfreq(count := round(len(symbols) * sps), 1 / sps)
    spectrum = np.fft.fft(symbols)[
        np.fft.fftfreq(count, 1 / count).round().astype(int) % len(symbols)
    ]
    return np.fft.ifft(spectrum * np.cos(np.pi / 2 * np.clip((abs(cycles) - 0.4) / 0.2, 0, 1)))


@pytest.mark.parametrize("sps", [2, 3, 2.5, 7.3])
def test_the_symbols_of_a_waveform_that_holds_them(sps):
    waveform = FOUR[(np.arange(int(COUNT * sps)) / sps).astype(int)]
    np.testing.assert_array_equal(held_symbols(waveform), FOUR)
    np.testing.assert_array_equal(held_symbols(np.kron(FOUR, [0, 1, 0])), FOUR)
    assert held_symbols(FOUR) is None


@pytest.mark.parametrize(
    ("symbols", "sps"), [(FOUR, 4), long(SIXTEEN, 2.4), long(QPSK, 2)], ids=["pam", "qam", "qpsk"]
)
def test_the_symbols_of_a_waveform_of_pulses(symbols, sps):
    waveform = root_raised_cosine(symbols, sps)
    waveform = np.round(waveform * 100 / abs(waveform).max())  # as a generator's memory holds it
    assert_same_symbols(
        shaped_symbols(waveform if np.iscomplexobj(symbols) else waveform.real, None), symbols
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("place", "fault", "carrier"),
    [
        ("receiver", (3.7, -1.5, 8), 0.01),
        ("receiver", (-0.4, 2, -10), 0.0),
        ("transmitter", (-2.3, 1, 6), 0.01),
    ],
)
def test_a_fault_of_i_and_q_is_measured_where_it_is(place, fault, carrier, tmp_path):
    clean = labs.capture(SIXTEEN, "nyquist", 90, sps=2)
    turns = np.exp(1j * (2 * np.pi * carrier * np.arange(len(clean)) / 2 + 0.7))
    skew, gain_db, degrees = fault
    if place == "receiver":
        samples = labs.skewed(clean * turns, 2 * skew, gain_db, degrees)
    else:
        q = labs.skewed(clean, 2 * skew, gain_db, 0).imag
        samples = (clean.real + q * np.exp(1j * np.radians(90 - degrees))) * turns
    assert_no_errors(equalized(labs.noisy(samples, 24), SIXTEEN, tmp_path), 19_000)
    found = json.loads((tmp_path / "channel.json").read_text())["capture"]
    assert [key for key in found if key.startswith("iq_")] == [f"iq_at_{place}"]
    # 2000 symbols at 24 dB give each to 0.002 of its unit. The pulse's ends limit it to more.
    errors = np.subtract([*found[f"iq_at_{place}"][0].values()], fault)
    assert (abs(errors) < [0.03, 0.15, 1]).all()
    streams = read_captured_link(tmp_path / "channel.json").channel.streams
    assert streams == (2 if place == "transmitter" else None)


@pytest.mark.long
@pytest.mark.parametrize("sign", [1, -1])
def test_a_late_q_does_not_pass_for_an_inverted_spectrum(sign):
    clean = labs.capture(SIXTEEN, "nyquist", 90, sps=2)
    samples = clean.real + sign * 1j * labs.skewed(clean, 2.6, 1, 0).imag
    samples = labs.noisy(samples * np.exp(0.03j * np.arange(len(clean))), 20)
    trained, link, found = trained_on(samples, SIXTEEN, 2, 1500)
    assert ("inverted" in dict(described(found, trained, link))["symbols"]) == (sign < 0)


def test_no_fault_of_i_and_q_is_invented():
    trained, _, _ = trained_on(
        labs.capture(SIXTEEN, "radio", 20, carrier=1e-3), SIXTEEN, count=1500
    )
    assert not trained.front.iq and not trained.streams.rails


@pytest.mark.long
def test_two_polarizations_that_turn_and_carry_one_pattern(tmp_path):
    sent = labs.qam(16, 14_000)
    x, y = (labs.capture(np.roll(sent, i), "nyquist", 90, sps=2) for i in (0, 333))
    angle = 0.7 + 2e-4 * np.arange(len(x)) / 2  # more than a quarter turn in all
    mixed = [np.cos(angle) * x + 1j * np.sin(angle) * y, 1j * np.sin(angle) * x + np.cos(angle) * y]
    samples = labs.noisy(np.array(mixed) * labs.laser(len(x), 5e-6), 24)
    np.savez(tmp_path / "a.npz", X=samples[0], Y=0.7 * samples[1], tx=sent)
    flags = "--sent", "a.npz:tx", "--sent", "a.npz:tx", "--sps", 2, "--train", 2000
    out, err = run("equalize", "a.npz:X,Y", *flags, "--out", "a", cwd=tmp_path)
    assert "BER of signal 2" in out and "turns by 2.0e-04" in err
    rows = csv_rows(tmp_path / "a" / "results.csv")
    assert {row["bit_errors"] for row in rows} == {"0"} and int(rows[0]["bits"]) > 8 * 11_800
    channel = Grid(jaxeq.Experiment(channels=tmp_path / "a" / "channel.json")).channels[0].model
    assert (channel.antennas, channel.streams) == (2, 2)


@pytest.mark.long
@pytest.mark.parametrize("columns", [1, 2])
def test_a_lane_decodes_beside_an_aggressor_that_closes_its_eye(columns):
    other = labs.levels(4, COUNT, 5)
    lanes = [labs.capture(x, "nyquist", 24, sps=2, seed=i) for i, x in enumerate((FOUR, other))]
    leaks = [0.35 * labs.capture(x, "echo", 90, sps=2) for x in (other, FOUR)]
    samples = np.add(lanes, leaks)
    assert_no_errors(equalized(samples[:columns], [FOUR, other]), 9500 * columns)
    assert equalized(samples[0], FOUR).results["ber"][2] > 0.01


@pytest.mark.long
@pytest.mark.parametrize("fault", ["phase", "three symbols", "many symbols", "gap"])
def test_after_a_slip_the_count_goes_on_and_the_command_fails(fault, tmp_path):
    sent = labs.qam(16, 24_000)
    before, after = np.split(labs.capture(sent, "nyquist", 24, carrier=5e-4), [7000])
    after = {
        "phase": 1j * after,
        "three symbols": after[3:],
        "many symbols": after[2500:],
        "gap": np.append(labs.noisy(after[:1500], -20) / 100, after),
    }[fault]
    np.savez(tmp_path / "a.npz", rx=np.append(before, after), tx=sent)
    flags = "--sent", "a.npz:tx", "--train", 2000, "--out", "a"
    out, err = run("equalize", "a.npz:rx", *flags, cwd=tmp_path, status=1)
    assert "the lock was lost from sample 6" in err and "Counted apart" in out
    ((start, stop),) = json.loads((tmp_path / "a" / "channel.json").read_text())["capture"]["lost"]
    assert start < 7000 < stop < 7000 + {"gap": 3000, "many symbols": 1500}.get(fault, 500)
    for row in csv_rows(tmp_path / "a" / "results.csv"):
        assert row["bit_errors"] == "0" and int(row["lost_bit_errors"]) > 100
        assert 0 < 7000 + len(after) - 2000 - (int(row["bits"]) + int(row["lost_bits"])) / 4 < 100


@pytest.mark.long
def test_a_burst_of_noise_is_the_links_and_is_counted():
    samples = labs.capture(FOUR, "nyquist", 24, sps=2)
    samples[8000:8600] = labs.noisy(samples[8000:8600], 5)
    found = equalized(samples, FOUR)
    assert found.complete and found.results["bit_errors"][2] > 30


@pytest.mark.long
@pytest.mark.parametrize(
    ("modulation", "snr_db", "options"),
    [("4pam", 11.5, {"ppm": 300}), ("16qam", 13.2, {"carrier": 0.03, "ppm": -80})],
)
def test_a_blind_start_gives_the_bits_and_predicts_their_errors(modulation, snr_db, options):
    rails = labs.gray_levels(np.random.default_rng(3).integers(2, size=60_000), 2)
    sent, pulse = (
        (rails, "echo") if modulation == "4pam" else (rails[::2] + 1j * rails[1::2], "radio")
    )
    samples = labs.capture(sent, pulse, snr_db, sps=3, **options)
    found = equalized(samples, None, sps=3, modulation=modulation, train=4000)
    assert found.complete and len(found.bits) > 59_000 and "ber" not in found.results
    decided = labs.gray_levels(np.asarray(found.bits), 2)
    decided = decided if modulation == "4pam" else decided[::2] + 1j * decided[1::2]
    sums = scipy.signal.correlate(sent, decided)
    delay = abs(sums).argmax() - len(decided) + 1
    turn = 1j ** np.rint(np.angle(sums[abs(sums).argmax()]) / (np.pi / 2))
    errors = np.sum(abs(decided * turn - sent[delay:][: len(decided)]) ** 2) / 4
    predicted = found.results["predicted_ber"][0] * len(found.bits)
    # Errors come in pairs or so, and the noise is known to 2%, which moves the prediction by 10%.
    assert errors > 30 and abs(errors - predicted) < 4 * np.sqrt(3 * errors + (0.1 * errors) ** 2)


@pytest.mark.long
def test_a_blind_receiver_marks_where_the_signal_is_gone(tmp_path):
    samples = labs.capture(labs.levels(2, 16_000), "nyquist", 15, sps=2)
    samples[22_000:26_000] = np.random.default_rng(0).normal(0, 0.2, 4000)
    with pytest.warns(InputWarning, match="the lock was lost from sample 2[12]"):
        found = equalized(samples, None, tmp_path, modulation="bpsk")
    assert not found.complete and not found.llr["shortened"][11_500:12_500].any()
    np.testing.assert_array_equal(np.load(tmp_path / "bits.npy"), found.bits)


@pytest.mark.long
@pytest.mark.parametrize(
    ("samples", "modulation"),
    [
        (np.random.default_rng(0).normal(size=2 * COUNT), "bpsk"),
        (labs.capture(FOUR, "nyquist", 30, sps=2), "bpsk"),
        (labs.capture(np.sign(FOUR), "nyquist", 30, sps=2), "4pam"),
        (labs.capture(FOUR, "nyquist", 30, sps=2.2), "4pam"),
        (labs.capture(QPSK, "nyquist", 30, sps=2), "16qam"),
    ],
    ids=["noise", "too few levels", "too many levels", "another clock", "too many points"],
)
def test_a_blind_start_without_a_lock_is_refused(samples, modulation):
    with pytest.raises(InputError, match="it has not locked"):
        equalized(samples, None, modulation=modulation)


@pytest.mark.parametrize(
    ("samples", "sent", "options", "cause"),
    [
        (FOUR, None, {}, "to start blind, the modulation"),
        (FOUR, "prbs13q", {"modulation": "bpsk"}, "a pattern of 4-PAM"),
        (FOUR, QPSK, {"carrier": 6e9, "sps": 8}, "from 0.5 to 3.5 times the symbol rate"),
        (FOUR, QPSK, {"carrier": 2, "sps": 8, "baud": 1e9}, r"from 5e\+08 to 3.5e\+09 Hz"),
        (FOUR, ["prbs7"] * 3, {}, "at most two signals"),
        ([QPSK, QPSK[::-1]], None, {"modulation": "qpsk"}, "what was sent for each"),
        (FOUR, [FOUR, FOUR[::-1]], {"sps": 1}, "the second at no delay"),
        (
            [FOUR, np.sign(FOUR[::-1])],
            [FOUR, np.sign(FOUR[::-1])],
            {"sps": 1},
            "the same modulation",
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_does_not_go_together_is_refused(samples, sent, options, cause):
    with pytest.raises(InputError, match=cause):
        equalized(labs.noisy(np.array(samples), 25), sent, **options)


@pytest.mark.parametrize("sent", [("x.npy", "y.npy"), ("prbs7", "prbs9")])
def test_two_values_after_one_sent_get_the_fix(sent, tmp_path):
    _, error = run("equalize", "a.npz:X,Y", "--sent", *sent, cwd=tmp_path, status=2)
    assert "--sent {} --sent {}".format(*sent) in error
