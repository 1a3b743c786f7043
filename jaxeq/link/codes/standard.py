"""Standard codes by name, and the LDPC codes of 5G NR and of Wi-Fi."""

import importlib.resources

import numpy as np
import scipy.sparse

from jaxeq.link.codes.code import Code
from jaxeq.link.codes.ldpc import LDPCCode, quasi_cyclic
from jaxeq.link.codes.names import Lifting, TurboSizes, standard_sizes
from jaxeq.link.codes.punctured import Punctured
from jaxeq.link.codes.turbo import TurboCode

_CORE = 4  # block rows of a 5G graph that are always needed. Each later one has a bit of its own


def standard_code(name: str, *, iterations: int | None = None) -> Code:
    """Build an LDPC code of 5G NR (3GPP TS 38.212) or Wi-Fi (IEEE 802.11n), or LTE's turbo code.

    Args:
        name: "5g:K,N" is one code block of K information bits, any CRC included, rate-matched to N
            bits with redundancy version 0. The standard's bit interleaver is left out, since a
            `Link` has its own. "wifi:N,RATE" has N = 648, 1296 or 1944 coded bits, and a rate of
            1/2, 2/3, 3/4 or 5/6. "lte:K" is one code block of 3GPP TS 36.212, with all its
            3K + 12 bits, and "lte:K,N" is rate-matched to N bits with redundancy version 0.
        iterations: the decoder's rounds, as for `LDPCCode`. A turbo decoder's round runs both of
            its components, and `decode` runs 8 by default.

    Returns:
        An `LDPCCode`, or a `Punctured` one if some of its bits are not sent; or a turbo `Code`.
    """
    lifting = standard_sizes(name)
    if isinstance(lifting, TurboSizes):
        return TurboCode(lifting, iterations=iterations)
    z, k, n, unsent = lifting[2:]
    matrix = _lifted(lifting)
    checks, bits = matrix.shape
    matrix = matrix[:, np.r_[:k, bits - checks : bits]]  # filler bits are zeros, and never sent

    # A parity bit beyond the core that is not sent tells nothing, and nor does its check.
    checks = min(checks, max(n + unsent - k, _CORE * z))
    matrix = matrix[:checks, : k + checks]
    buffer = k + checks - unsent
    if (repeated := n - buffer) > 0:  # each copy is a bit with a check of its own
        copies = np.arange(repeated)
        originals = np.ones(repeated, np.int8), (copies, unsent + copies % buffer)
        again = scipy.sparse.csr_array(originals, (repeated, k + checks))
        identity = scipy.sparse.eye_array(repeated, dtype=np.int8)
        matrix = scipy.sparse.block_array([[matrix, None], [again, identity]], format="csr")
    code = LDPCCode(matrix, iterations=iterations)
    return code if code.n == n else Punctured(code, ("0" * unsent + "1" * n).ljust(code.n, "0"))


def _lifted(lifting: Lifting) -> scipy.sparse.csr_array:
    text = (
        importlib.resources.files("jaxeq.link.codes")
        .joinpath("standard_shifts.txt")
        .read_text("utf-8")
    )
    lines = text.split(f"[{lifting.graph}]\n")[1].split("\n\n")[0].splitlines()
    blocks = [
        (row, int(column), int(shifts.split(",")[lifting.set_index]))
        for row, line in enumerate(lines)
        for column, shifts in (block.split(":") for block in line.split())
    ]
    rows, columns, shifts = np.array(blocks).T
    base = np.full((len(lines), columns.max() + 1), -1)
    base[rows, columns] = shifts
    return quasi_cyclic(base, lifting.z)
