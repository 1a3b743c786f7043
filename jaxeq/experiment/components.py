"""The codes and modulations that an experiment's settings stand for."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from jaxeq.checks import InputError
from jaxeq.codes.code import Code, Uncoded
from jaxeq.codes.convolutional import ConvolutionalCode
from jaxeq.codes.generators import octal_words
from jaxeq.codes.ldpc import LDPCCode
from jaxeq.codes.punctured import Punctured
from jaxeq.codes.regular import regular_parity_check
from jaxeq.codes.standard import standard_code
from jaxeq.experiment.notation import Spelled, names_a_file, parse_code
from jaxeq.files.parity_check import CodeFile, read_code_file
from jaxeq.link.constellation import Constellation, as_constellation

_INFO_BITS = 2048


@dataclasses.dataclass(frozen=True)
class LoadedCode:
    """The contents of a code's file, which no longer depend on the working directory."""

    name: str
    contents: CodeFile


CodeSpec: TypeAlias = str | os.PathLike[str] | Sequence[str] | Code | LoadedCode


def with_file_read(spec: CodeSpec) -> CodeSpec:
    if isinstance(spec, (str, os.PathLike)) and names_a_file(spec):
        return LoadedCode(Path(spec).name, read_code_file(spec))
    return spec


def make_code(
    spec: CodeSpec,
    info_bits: int | None,
    termination: str | None,
    puncture: str | None,
    decoder_iterations: int | None,
) -> Code:
    """Any file must have been read."""
    match _spelled(spec):
        case "convolutional", (generators, recursive):
            options = {"recursive": recursive, "termination": termination or "zero"}
            code: Code = ConvolutionalCode(generators, info_bits or _INFO_BITS, **options)
        case _ if termination not in (None, "zero"):
            raise InputError("termination goes with generators, such as 23,35: leave it out")
        case "ldpc", (*sizes, seed):
            code = LDPCCode(regular_parity_check(*sizes, seed=seed), iterations=decoder_iterations)
        case "standard", (name,):
            code = standard_code(name, iterations=decoder_iterations)
        case "file", (contents,):
            code = contents.code(decoder_iterations)
        case "own", (code,):
            pass
        case _:
            code = Uncoded(info_bits or _INFO_BITS)
    if info_bits not in (None, code.k):
        raise InputError(
            f"this code has {code.k} information bits, not {info_bits}: leave info_bits out"
        )
    return code if puncture is None else Punctured(code, puncture)


def _spelled(spec: CodeSpec) -> Spelled:
    if isinstance(spec, Code):
        return Spelled("own", (spec,))
    if isinstance(spec, LoadedCode):
        return Spelled("file", (spec.contents,))
    if isinstance(spec, str):
        return parse_code(spec)
    return Spelled("convolutional", (octal_words(spec), False))


def code_label(spec: CodeSpec) -> str:
    if isinstance(spec, Code):
        return type(spec).__name__
    if isinstance(spec, LoadedCode):
        return spec.name
    return spec if isinstance(spec, str) else ",".join(octal_words(spec))


def modulation_label(index: int, modulation: object) -> str:
    return modulation if isinstance(modulation, str) else f"custom-{index + 1}"


def ebn0_of(level: float, offset: float) -> float:
    """For a level that is `offset` above its Eb/N0. Rounded, since it names a point in a folder."""
    return round(level - offset, 9) + 0.0


def esn0_offset(k: int, n: int, modulation: str | Constellation) -> float:
    """Es/N0 less Eb/N0, in dB."""
    symbols = -(-n // as_constellation(modulation).bits_per_symbol)
    return 10 * math.log10(k / symbols)
