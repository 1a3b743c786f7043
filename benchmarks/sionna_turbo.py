"""Sionna's turbo decoder on LTE's code of 1024 bits, for benchmarks/concatenated.py to time.

usage: python benchmarks/sionna_turbo.py EBN0_DB FRAMES

For each seed on its input, it prints the seconds that six rounds take on so many frames of BPSK,
and their bit errors. Making the frames is not timed.
"""

import sys
import time

import torch
from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder

torch.set_num_threads(1)
encoder = TurboEncoder(constraint_length=4, rate=1 / 3, terminate=True)
decoder = TurboDecoder(encoder, num_iter=6)

if __name__ == "__main__":
    ebn0_db, frames = float(sys.argv[1]), int(sys.argv[2])
    for seed in sys.stdin:
        torch.manual_seed(int(seed))
        bits = torch.randint(2, (frames, 1024)).float()
        signs = 2 * encoder(bits) - 1
        noise_var = signs.shape[1] / 1024 / 2 * 10 ** (-ebn0_db / 10)
        llr = 2 * (signs + noise_var**0.5 * torch.randn_like(signs)) / noise_var
        start = time.perf_counter()
        with torch.no_grad():
            errors = int((decoder(llr) != bits).sum())
        print(time.perf_counter() - start, errors, flush=True)
