"""Sionna's MMSE-PIC and LDPC decoder in a turbo loop, for benchmarks/streams.py to time.

usage: python benchmarks/sionna_mimo.py EBN0_DB FRAMES

For each seed on its input, it simulates so many frames, and prints the seconds and the bit errors.
The link is flat 4 × 4 with 16-QAM and the 5G code (4096, 2048): four passes of 20 rounds.
"""

import sys
import time

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import MMSEPICDetector

K, N, STREAMS, ANTENNAS, BITS, PASSES, ROUNDS = 2048, 4096, 4, 4, 4, 4, 20
BATCH = 8  # on one core, any from 2 to 64 takes about as long
CLIP = 10.0

torch.set_num_threads(1)
encoder, mapper = LDPC5GEncoder(K, N), Mapper("qam", BITS)
detector = MMSEPICDetector("bit", "app", constellation_type="qam", num_bits_per_symbol=BITS)
options = {"num_iter": ROUNDS, "hard_out": False}
inner, last = (LDPC5GDecoder(encoder, return_infobits=x, **options) for x in (False, True))
order = torch.randperm(N, generator=torch.Generator().manual_seed(0))


def bit_errors(noise_var: float) -> int:
    bits = torch.randint(2, (BATCH, K)).float()
    symbols = mapper(encoder(bits)[:, order]).reshape(BATCH, -1, STREAMS, 1)
    taps = torch.randn(BATCH, 1, ANTENNAS, STREAMS, dtype=torch.complex64) / ANTENNAS**0.5
    clean = (taps @ symbols)[..., 0]
    received = clean + noise_var**0.5 * torch.randn_like(clean)
    covariance = noise_var * torch.eye(ANTENNAS, dtype=torch.complex64)
    per_period = [x.expand(*received.shape, -1) for x in (taps, covariance)]

    def detected(prior: torch.Tensor) -> torch.Tensor:
        sent = detector(received, *per_period, prior[:, order].reshape(BATCH, -1, STREAMS, BITS))
        # The decoder's output is clipped, so its input must be less for the difference to be true.
        return sent.reshape(BATCH, N)[:, order.argsort()].clip(-CLIP, CLIP)

    llr = detected(torch.zeros(BATCH, N))
    for _ in range(PASSES - 1):
        llr = detected(inner(llr) - llr)
    return int(((last(llr) > 0) != bits).sum())


if __name__ == "__main__":
    ebn0_db, frames = float(sys.argv[1]), int(sys.argv[2])
    n0 = 10 ** (-ebn0_db / 10) / (BITS * K / N)
    for seed in sys.stdin:
        torch.manual_seed(int(seed))
        start = time.perf_counter()
        with torch.no_grad():
            errors = sum(bit_errors(n0) for _ in range(frames // BATCH))
        print(time.perf_counter() - start, errors, flush=True)
