"""Equalizing captures that `labs` makes. Finding and fitting need no compilation, so come first."""

import contextlib
import json
import re

import labs
import numpy as np
import pytest
import scipy.io
import scipy.special
import scipy.stats
from capture_stages import located, trained_on
from helpers import DATA, csv_rows, run

import jaxeq
from jaxeq import InputError
from jaxeq.checks import InputWarning
from jaxeq.files.links.captured_link import read_captured_link
from jaxeq.signals.captures.baselines import train_baseline
from jaxeq.signals.captures.diagnostics import check_training
from jaxeq.signals.captures.error_counter import ErrorCounter, burst_interval
from jaxeq.signals.captures.prbs import PRBS, Prbs
from jaxeq.signals.captures.receivers import Chunk
from jaxeq.signals.captures.track import Track
from jaxeq.simulation.experiment.grid import Grid

pytestmark = pytest.mark.usefixtures("fast_if_long")
TWO, FOUR = labs.levels(2, 9000), labs.levels(4, 9000)
SIXTEEN = FOUR + 1j * labs.levels(4, 9000, seed=1)


@pytest.mark.parametrize("name", PRBS)
def test_a_prbs_follows_its_polynomial_from_any_place(name):
    bits = labs.prbs(*PRBS[name], 3000)
    order = PRBS[name][0]
    sequence = Prbs(*PRBS[name], int(bits[1000 : 1000 + order] @ 2 ** np.arange(order)))
    np.testing.assert_array_equal(sequence.values(-1000, 2000), bits)
    np.testing.assert_array_equal(
        sequence.values(sequence.period + 7, sequence.period + 99), bits[1007:1099]
    )


def qam_of(bits, width):
    rails = labs.gray_levels(bits, width // 2)
    return rails[::2] + 1j * rails[1::2]


BITS = np.random.default_rng(0).integers(2, size=27000)
# What the user has, and the symbols that it stands for.
PATTERNS = {
    "levels": lambda: (0.3 * FOUR + 2, FOUR),
    "indices from 1": lambda: ((FOUR + 5) / 2, FOUR),
    "Gray labels": lambda: (BITS.reshape(-1, 3) @ [4, 2, 1], labs.gray_levels(BITS, 3)),
    "bits": lambda: (BITS > 0, labs.gray_levels(BITS, 2)),
    "natural bits, the least first": lambda: (BITS, BITS.reshape(-1, 3) @ [2, 4, 8] - 7.0),
    "mirrored symbols": lambda: (SIXTEEN / 3, SIXTEEN.conj()),
    "prbs9": lambda: ("prbs9", labs.gray_levels(labs.prbs(9, 5, 9000), 1)),
    "prbs15, reversed, on 16-QAM": lambda: ("PRBS-15", qam_of(labs.prbs(15, 1, 36000), 4)),
    "prbs23, inverted": lambda: ("prbs23", labs.gray_levels(1 - labs.prbs(23, 18, 27000), 3)),
    "prbs31": lambda: ("prbs31", labs.gray_levels(labs.prbs(31, 28, 18000), 2)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", PATTERNS)
def test_the_symbols_are_found_behind_a_closed_eye_and_silence(name):
    sent, symbols = PATTERNS[name]()
    carrier = -1.3e-3 if np.iscomplexobj(symbols) else None
    samples = 5 - labs.capture(symbols[500:], "tail", 15, sps=2.6, delay=300.4, carrier=carrier)
    start = located(samples, sent, 2.6)
    found = start.sent.symbols(0, 2000)
    lags = round(start.time / 2.6 - 300.4) + np.arange(-2, 2)
    assert -3 < lags[2] < 40, "training starts with the signal"
    matches = [abs(np.corrcoef(found, symbols[500 + lag :][:2000])[0, 1]) for lag in lags]
    assert max(matches) == pytest.approx(1)


@pytest.mark.parametrize("bias", [0.5, 2])
def test_the_square_of_a_two_level_prbs_is_not_taken_for_four_levels(bias):
    field = labs.capture(2.0 * labs.prbs(15, 14, 6000) - 1, "gaussian", 25, sps=2)
    assert located((field / 2 + 1 + bias) ** 2, "prbs15", 2).sent.mapping.modulation == "bpsk"


def test_distortion_that_a_prbs_turns_into_an_echo_gets_a_warning():
    symbols = 2.0 * labs.prbs(15, 14, 6000) - 1
    samples = labs.capture(symbols + 0.3 * symbols * np.roll(symbols, 1), "nyquist", 15)
    with pytest.warns(InputWarning, match="an echo -14 symbols from its peak"):
        check_training(trained_on(samples, "prbs15", count=1000)[0], np.zeros((1, 1)))


def test_a_linear_link_is_measured_and_nothing_is_invented():
    samples = 0.4 - 0.01 * labs.capture(FOUR, "gaussian", 20, delay=31, colour=0.6)
    trained, link, found = trained_on(samples, FOUR)
    assert (link.kept, link.modulation, found["polarity"]) == ((), "4pam", -1)
    assert found["first_sample"] - found["first_value"] == pytest.approx(31, abs=0.05)
    # Standard errors: of a tap, of a variance in this colour, and of a correlation.
    count, pulse = trained.signals[0].usable.sum(), labs.PULSES["gaussian"][:: labs.FINE]
    taps, lead = np.asarray(link.channel.taps), trained.models[0].lead
    expected = (-0.01 * pulse / np.linalg.norm(pulse))[12 - lead :][: len(taps)]
    np.testing.assert_allclose(taps, expected, atol=0.01 * (5 * 0.1 / count**0.5 + 0.02))
    assert link.noise_var == pytest.approx(1e-6, rel=4 * (2 * 2.2 / count) ** 0.5)
    assert link.channel.noise_correlation[1] == pytest.approx(0.6, abs=4 * 0.8 / count**0.5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("feature", "symbols", "options"),
    [
        ("curve", FOUR, {"curve": lambda x: np.tanh(0.4 * x + 0.2)}),
        ("levels", FOUR + 0.1 * FOUR**2, {}),
        ("noise_growth", FOUR, {"growth": 0.25}),
        pytest.param(
            "curve", SIXTEEN, {"curve": lambda x: x * np.exp((0.05j - 0.03) * abs(x) ** 2)}
        ),
    ],
)
def test_each_nonlinearity_is_kept_alone_and_leaves_the_noise_that_was_added(
    feature, symbols, options
):
    sent = SIXTEEN if np.iscomplexobj(symbols) else FOUR
    _, link, _ = trained_on(labs.capture(symbols, "echo", 28, **options), sent)
    assert link.kept == (feature,)
    rise = 10 * np.log10(np.e) * 2 * options.get("growth", 0) ** 2  # the mean of a log-normal
    assert link.esn0_db == pytest.approx(28 - 3.01 * (sent is FOUR) - rise, abs=0.6)
    if feature == "levels":
        true = np.unique(symbols)
        np.testing.assert_allclose(
            np.sort(link.constellation.points), scipy.stats.zscore(true), atol=0.01
        )


@pytest.mark.long
def test_clock_and_carrier_are_measured():
    samples = labs.capture(SIXTEEN, "radio", 20, sps=1.7, ppm=-400, carrier=9e-4)
    found = trained_on(samples, SIXTEEN, 1.7, 2000)[2]
    assert found["clock_ppm"] == pytest.approx(-400, abs=10)
    assert found["carrier"] == pytest.approx(9e-4, abs=2e-6)


@pytest.mark.parametrize("has_feedback", [False, True], ids=["ffe", "dfe"])
def test_a_trained_baseline_comes_near_the_closed_form(has_feedback):
    trained, _, _ = trained_on(labs.capture(TWO, "tail", 15), TWO)
    spectrum = abs(np.fft.fft(labs.PULSES["tail"][:: labs.FINE], 1024)) ** 2
    share = 1 / (1 + 10**1.5 * spectrum / spectrum.mean())
    snr = 1 / (np.exp(np.log(share).mean()) if has_feedback else share.mean()) - 1
    variance = (
        train_baseline(trained, trained.signals[0].samples[:, None], has_feedback)
        .noise[0]
        .variance(np.zeros(1))[0]
    )
    assert variance == pytest.approx(1 / snr, rel=4 * (2 * 2 / 4000) ** 0.5)


@pytest.mark.parametrize("data", [slice(3000, None), slice(5200, 6200)], ids=["later", "a packet"])
def test_the_training_passes_over_idle_words(data):
    sent = np.resize(labs.levels(2, 20, seed=3), 8000)
    sent[data] = labs.levels(2, 8000)[data]
    capture = labs.capture(sent, "nyquist", sps=2, ppm=30)
    found = jaxeq.equalize_capture(capture, sent, sps=2, train=1500, with_map=False)
    assert found.complete and not found.results["bit_errors"].any()
    assert found.results["bits"][0] > 8000 - 1500 - 600, "the idle words are counted too"


@pytest.mark.long
def test_idle_words_alone_are_counted_with_a_warning():
    sent = np.resize(labs.levels(2, 10, seed=3), 3000)
    with pytest.warns(UserWarning, match="repeats every 10 symbols"):
        found = jaxeq.equalize_capture(labs.capture(sent, "nyquist"), sent, train=1000)
    assert not found.results["bit_errors"].any()


def test_a_short_pattern_gets_a_warning_even_if_the_file_repeats_it():
    sent = np.tile(FOUR[:300], 30)
    with pytest.warns(InputWarning, match="repeats every 300 symbols"):
        trained_on(labs.capture(sent), sent, count=1000)


@pytest.mark.parametrize(
    ("samples", "sent", "options", "cause"),
    [
        (labs.capture(TWO), labs.levels(2, 9000, 1), {}, "do not fit it at any delay"),
        (labs.capture(TWO), "prbs15", {}, "do not fit it at any delay"),
        (labs.capture(TWO, sps=4), TWO, {}, "it has 4 samples for each value"),
        (labs.capture(TWO[:4100]), TWO, {}, "too short.*train on 2050"),
        (labs.capture(TWO), labs.capture(TWO), {}, "sent: .*like a waveform"),
        (labs.capture(TWO), labs.levels(3, 9000) / 2, {}, r"3 levels \(-1, 0, 1\)"),
        (labs.capture(TWO), TWO[:50], {}, "only 50 values"),
        (labs.capture(TWO), SIXTEEN, {}, "symbols are complex, but the samples are real"),
        (labs.capture(FOUR), FOUR, {"modulation": "8pam"}, "leave the modulation out"),
        (labs.capture(TWO), "prbs12", {}, "not among prbs7.*in a file"),
        (np.append(labs.capture(TWO), np.nan), TWO, {}, "NaN .* at sample 9000"),
        (np.ones(9000), TWO, {}, "all its samples are the same"),
        (labs.capture(TWO), TWO, {"sps": 0.5}, "sps must lie in"),
        (labs.capture(TWO), TWO, {"baud": 1e9}, "no time column"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_cannot_be_counted_is_refused_and_leaves_nothing(
    samples, sent, options, cause, tmp_path
):
    with pytest.raises(InputError, match=cause):
        jaxeq.equalize_capture(samples, sent, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("bursts", "size"), [(3, 1.5), (20, 6), (3000, 3)])
def test_the_interval_covers_errors_that_come_in_bursts(bursts, size):
    random, bits, trials = np.random.default_rng(0), np.full(200, 5000), 400
    covered = 0
    for _ in range(trials):
        count = random.poisson(bursts)
        errors = np.bincount(
            random.integers(200, size=count), random.geometric(1 / size, count), 200
        )
        low, high = burst_interval(errors, bits)
        covered += low <= bursts * size / bits.sum() <= high
    assert covered / trials > 0.95 - 3 * (0.05 * 0.95 / trials) ** 0.5


def test_the_counter_rates_llrs_of_any_scale():
    random = np.random.default_rng(0)
    bits = random.integers(2, size=(200_000, 1, 1))
    llr = 1 - 2 * bits + random.normal(size=bits.shape)
    track = Track.steady(0, 1).over(0, len(bits))
    with contextlib.ExitStack() as stack:
        counter = ErrorCounter(1, None, stack)
        counter.add(
            Chunk(track, {"shortened": 30 * llr}, llr[:, 0], llr[:, 0]), bits, bits[..., 0] >= 0
        )
        score = counter.score("shortened")
    assert score.errors.sum() == ((llr < 0) != bits).sum()
    # The capacity of BPSK at an SNR of 0 dB. A bit's information has a deviation of 0.8.
    assert score.information_rate == pytest.approx(0.4859, abs=4 * 0.8 / len(bits) ** 0.5)


@pytest.mark.quick
def test_the_command_reads_a_scopes_file_and_a_sweep_reads_its_channel(tmp_path):
    bits = labs.prbs(15, 14, 4000)
    samples = labs.capture(2.0 * bits - 1, "gaussian", 7, sps=3.2, ppm=100)
    table = np.column_stack([np.arange(len(samples)) / 32e9, samples])
    np.savetxt(
        tmp_path / "scope.csv", table, delimiter=",", header="Model,X\nTIME,CH1", comments=""
    )
    flags = "equalize", "scope.csv", "--sent", "prbs15", "--baud", "10e9", "--train", "1000"
    out, err = run(*flags, "--out", "=link", cwd=tmp_path)
    assert (
        "3.2 a symbol" in err and "least squares" in err and "--channels =link/channel.json" in out
    )
    rows = {row["receiver"]: row for row in csv_rows(tmp_path / "=link" / "results.csv")}
    assert list(rows) == ["ffe", "dfe", "shortened", "map"]
    llr = np.load(tmp_path / "=link" / "llr.npy")
    found = json.loads((tmp_path / "=link" / "channel.json").read_text())["capture"]
    first = round(found["first_sample"] / 3.2) + 1000
    assert 2900 < len(llr) == int(rows["shortened"]["bits"])
    assert ((llr < 0) != bits[first:][: len(llr)]).sum() == int(rows["shortened"]["bit_errors"])
    assert float(rows["shortened"]["ber"]) < float(rows["ffe"]["ber"]) < 0.1
    assert (tmp_path / "=link" / "report.png").stat().st_size > 10_000
    assert "--overwrite" in run(*flags, "--out", "=link", cwd=tmp_path, status=2)[1]

    grid = Grid(jaxeq.Experiment(channels=tmp_path / "=link" / "channel.json"))
    assert (grid.channels[0].label, grid.channels[0].model.sps) == ("=link", 2)
    assert (grid.experiment.modulation, grid.axis) == (("bpsk",), "esn0")


def test_version_1_of_channel_json_opens(tmp_path):
    path = DATA / "version3" / "channel.json"
    link, document = read_captured_link(path), json.loads(path.read_text())
    np.testing.assert_array_equal(link.channel.taps, document["taps"])
    assert link.kept == ("curve", "levels") and link.esn0_db == pytest.approx(
        document["capture"]["esn0_db"], abs=0.01
    )
    assert Grid(jaxeq.Experiment(channels=path)).experiment.modulation == (link.constellation,)
    (tmp_path / "c.json").write_text("[0.8, 0.6]")
    assert Grid(jaxeq.Experiment(channels=tmp_path / "c.json")).channels[0].spec == "0.8,0.6"
    (tmp_path / "c.json").write_text(json.dumps(document | {"modulation": "bpsk"}))
    both = Grid(jaxeq.Experiment(channels=[path, tmp_path / "c.json"])).curves(["dfe"])
    assert [curve.labels["modulation"] for curve in both] == ["custom-1", "bpsk"]
    for change, cause in (
        ({"version": 3}, "upgrade"),
        ({"taps": "x"}, "taps must be"),
        ({"sps": 0}, "sps"),
    ):
        (tmp_path / "c.json").write_text(json.dumps(document | change))
        with pytest.raises(InputError, match=cause):
            Grid(jaxeq.Experiment(channels=tmp_path / "c.json"))


def test_version_2_of_channel_json_opens():
    """It was fitted to two polarizations, mixed by a rotation of 0.6 rad, at 12 dB."""
    link = read_captured_link(DATA / "version4" / "channel.json")
    assert (link.channel.antennas, link.channel.streams, link.channel.sps) == (2, 2, 2)
    assert link.modulation == "qpsk" and link.esn0_db == pytest.approx(12, abs=0.2)
    gains = np.linalg.norm(link.channel.taps, axis=0)
    np.testing.assert_allclose(gains / np.diag(gains), [[1, 0.684], [0.684, 1]], atol=0.03)


@pytest.mark.long
def test_no_receiver_is_told_a_symbol_after_the_training():
    sent = labs.levels(4, 14000)
    samples = labs.capture(sent, "echo", 17, sps=2.37, ppm=300, wander=0.3, growth=0.15)
    altered = sent.copy()
    altered[3100::50] *= -1
    right, wrong = (
        jaxeq.equalize_capture(samples, x, sps=2.37, train=3000) for x in (sent, altered)
    )
    for name, llr in right.llr.items():
        np.testing.assert_array_equal(llr, wrong.llr[name])
    assert (len(right), len(right.results)) == (8, 8), "released programs unpack both"
    assert right.complete and "noise_growth" in right.kept
    assert right.results["ber"][2] < 0.005 < wrong.results["ber"][2]


@pytest.mark.long
def test_a_sweep_on_the_fitted_channel_has_the_captures_error_rate(tmp_path):
    sent = labs.levels(2, 60_000)
    samples = labs.capture(sent, "tail", 10, colour=-0.4)
    found = jaxeq.equalize_capture(samples, sent, tmp_path / "link", train=20_000)
    counted = {key: column[2] for key, column in found.results.items()}
    assert counted["ber_high"] < found.results["ber_low"][1], "shortened beats the DFE"
    # LLRs that mean what they say predict their own errors.
    expected = scipy.special.expit(-abs(found.llr["map"])).mean()
    assert found.results["ber_low"][3] * 0.9 < expected < found.results["ber_high"][3] * 1.1

    level = read_captured_link(tmp_path / "link" / "channel.json").esn0_db
    flags = "--code", "none", "--esn0", level, 20, "--frames", 100, "--receivers", "shortened"
    out, _ = run("sweep", "--channels", "link/channel.json", *flags, "--out", "s", cwd=tmp_path)
    assert "the simulation leaves out drift" in out and "leaves a margin of" in out
    swept = jaxeq.load_results(tmp_path / "s")
    assert swept["ber_low"][0] < counted["ber_high"] and counted["ber_low"] < swept["ber_high"][0]


@pytest.mark.long
def test_a_signal_that_ends_is_counted_up_to_there_and_the_command_fails(tmp_path):
    sent = labs.qam(16, 16000)
    samples = labs.capture(np.append(sent[:9000], sent[:7000][::-1]), "nyquist", 24, carrier=5e-4)
    scipy.io.savemat(tmp_path / "a.mat", {"rx": samples, "tx": sent})
    _, err = run("equalize", "a.mat:rx", "--sent", "a.mat:tx", "--out", "a", cwd=tmp_path, status=1)
    assert re.search(r"lost from sample 87\d\d to the end", err)
    assert {row["bit_errors"] for row in csv_rows(tmp_path / "a" / "results.csv")} == {"0"}
