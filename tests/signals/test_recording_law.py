"""A recording gives the same bytes and SNR at every rate and level, in every container."""

import numpy as np
import pytest
from bursts import sampled, symbols_of
from containers import CONTAINERS
from helpers import DATA

from jaxeq import decode_recording

MODES = ("mil110a-2400-short", "mil110a-2400-long", "mil110a-1200-zero", "mil110a-300-short")
USUAL_RATES = (
    7200,
    8000,
    9600,
    11025,
    12000,
    16000,
    19199,
    19200,
    20250,
    44100,
    48000,
    96000,
    192000,
)


def pytest_generate_tests(metafunc):
    if "mode" in metafunc.fixturenames:
        cases = []
        count = metafunc.config.getoption("search_frames")
        for seed in range(*map(int, metafunc.config.getoption("search").split(":"))):
            for mode in MODES:
                files = count // (6 if mode.endswith("long") else 2)
                cases.append(pytest.param(mode, seed + 1, files, marks=pytest.mark.long))
        # Its 8-bit I/Q file scores as well on I alone, which has twice the noise.
        cases.append(pytest.param("mil110a-1200-zero", 8020987, 16, marks=pytest.mark.long))
        metafunc.parametrize(("mode", "seed", "files"), cases)


def test_the_file_does_not_matter(tmp_path, mode, seed, files):
    random = np.random.default_rng([seed, MODES.index(mode)])
    payload, snr_db, offset = random.bytes(20), random.uniform(12, 22), random.integers(-60, 60)
    symbols, lead_s, measured = symbols_of(mode, payload), random.uniform(0, 0.5), {}
    anywhere = np.exp(random.uniform(np.log(7200), np.log(192_000), files)).astype(int)
    rates = [12000, *random.permutation([*USUAL_RATES, *anywhere])[: files - 1].tolist()]

    for rate, name in zip(rates, np.resize(random.permutation(list(CONTAINERS)), files).tolist()):
        if name.endswith("flac") and rate > 65535:  # which it stores in tens
            rate -= rate % 10
        write, bits, kinds = CONTAINERS[name]
        is_iq = bool(random.choice(kinds))
        carrier = offset + (random.choice([0, 1800]) if is_iq else 1800)
        samples = sampled(symbols, rate, snr_db, carrier=carrier, is_iq=is_iq, lead_s=lead_s)
        # Down to eight bits of an integer, whose rounding then adds under 0.1 dB of noise.
        level = 10 ** random.uniform(-25, 25) if bits is None else 2 ** random.uniform(8 - bits, 0)
        peak = max(abs(samples.real).max(), abs(samples.imag).max())
        path = write(tmp_path / name, 0.99 * level / peak * samples, rate)

        (found,) = decode_recording(path, rate=rate)
        case = f"{name} at {rate} Hz and {level:.1e}, {carrier} Hz, {'I/Q' if is_iq else 'mono'}"
        assert (found.payload, found.mode) == (payload, mode), case
        assert found.carrier_offset_hz == pytest.approx(offset, abs=0.5), case
        measured[case] = found.snr_db

    # The noise is the same in each file, but is measured on at least 1440 samples of it.
    assert np.ptp(list(measured.values())) < 0.25, measured
    assert np.mean(list(measured.values())) == pytest.approx(snr_db, abs=4 * 4.34 / np.sqrt(1440))


@pytest.mark.long
@pytest.mark.parametrize("name", ["chunked.wav", "gsm610.wav"])
def test_stored_files_decode(name):
    assert decode_recording(DATA / "inputs" / name, "mil110a")[0].payload == b"hello world"
