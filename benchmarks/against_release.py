"""Compare this checkout with an earlier revision: the same counts, and paired times.

    python benchmarks/against_release.py REVISION [--repeats N] [--links NAME ...]

Both run the same frames through the public interface, in turns, on one core each. The table has the
median ratio of their CPU times, after compiling. The status is 1 if any count differs.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from revisions import ROOT, checked_out

_SHORT = {"code": "5,7", "info_bits": 510, "iterations": 8}
LINKS: dict[str, dict[str, Any]] = {
    "bp-ep-pga, the headline link": {"receivers": "bp-ep-pga", "ebn0": 4.5, "frames": 256},
    "bp-ga, 8-PSK, tail-biting": _SHORT
    | {"receivers": "bp-ga", "modulation": "8psk", "termination": "tail-biting", "ebn0": 14},
    "bp-ep, rayleigh:100": _SHORT | {"receivers": "bp-ep", "channels": "rayleigh:100", "ebn0": 2},
    "bp-pga, punctured, rho": _SHORT
    | {"receivers": "bp-pga", "puncture": "11/10", "rho": 0.4, "ebn0": 9},
    "bp-ep-pga, 16-QAM, 5G": {"receivers": "bp-ep-pga", "channels": "rayleigh:4", "ebn0": 7}
    | {"modulation": "16qam", "code": "5g:512,1024", "iterations": 6, "frames": 256},
    "ksep, 64-QAM, LDPC": {"receivers": "ksep", "channels": "1,2,3,2,1", "modulation": "64qam"}
    | {"code": "ldpc:1008,3,6", "iterations": 5, "ebn0": 22, "frames": 512},
    "shortened, 4-PAM": _SHORT | {"receivers": "shortened", "modulation": "4pam", "ebn0": 12},
    "map, recursive code": _SHORT | {"receivers": "map", "code": "rsc:7,5", "ebn0": 4},
    "awgn, Wi-Fi": {"receivers": "awgn", "code": "wifi:648,1/2", "ebn0": 1.5, "frames": 2048},
    "ffe, two samples a symbol": _SHORT
    | {"receivers": "ffe", "channels": "ftn:0.7:0.3", "ebn0": 4},
    "dfe, two antennas": _SHORT
    | {"receivers": "dfe", "channels": "rayleigh:3", "antennas": 2, "ebn0": 3},
    "bp-ep, learning a fading channel": _SHORT
    | {"receivers": "bp-ep", "channels": "jakes:3:0.0005", "pilots": "32:8", "csi": "turbo"}
    | {"ebn0": 6, "frames": 96},
    "bp-ep-pga, one long frame at a time": {"receivers": "bp-ep-pga", "info_bits": 32768}
    | {"ebn0": 4.3, "frames": 16},
}


def serve() -> None:
    """Answer each link's name on stdin with its counts and the CPU seconds of its sweep."""
    import jaxeq

    jaxeq.configure(cache=False)
    for name in sys.stdin:
        experiment = jaxeq.Experiment(**{"frames": 1536} | LINKS[name.strip()])
        started = time.process_time()
        results = jaxeq.run_sweep(experiment, workers=1)
        seconds = time.process_time() - started
        counts = results.by_iteration["bit_errors"].tolist() + results["mean_iterations"].tolist()
        print(json.dumps([counts, seconds]), flush=True)


def _server(source: Path) -> subprocess.Popen[str]:
    """A process that imports jaxeq from this folder."""
    paths = [str(source), str(Path(__file__).parent)]
    program = f"import sys; sys.path[:0] = {paths}; import against_release as a; a.serve()"
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", program], bufsize=1, **pipes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS, metavar="NAME")
    arguments, are_equal = parser.parse_args(), True
    with checked_out(arguments.revision) as folder, _server(folder) as old, _server(ROOT) as new:
        print(f"{'link':38}bit errors  counts  seconds  ratio")
        for name in arguments.links:
            for server in (old, new):  # both compile at once
                print(name, file=server.stdin)
            (before, _), (after, _) = (json.loads(s.stdout.readline()) for s in (old, new))
            seconds: dict[object, list[float]] = {old: [], new: []}
            for turn in range(arguments.repeats):
                for server in (old, new) if turn % 2 else (new, old):
                    print(name, file=server.stdin)
                    seconds[server].append(json.loads(server.stdout.readline())[1])
            ratio = statistics.median(b / a for a, b in zip(*seconds.values()))
            are_equal &= before == after
            print(
                f"{name:38}{after[-2]:10}  {'equal' if before == after else 'DIFFER':6}  "
                f"{statistics.median(seconds[new]):7.2f}  {ratio:5.3f}",
                flush=True,
            )
    sys.exit(not are_equal)


if __name__ == "__main__":
    main()
