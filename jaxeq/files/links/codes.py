"""The code that a name, a file or an object in a user's settings stands for."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from jaxeq.checks import InputError
from jaxeq.files.links.parity_check import CodeFile, read_code_file
from jaxeq.files.notation import ParsedSpec, names_a_file, parse_code
from jaxeq.link.codes.code import Code, Uncoded
from jaxeq.link.codes.convolutional import ConvolutionalCode
from jaxeq.link.codes.generators import octal_words
from jaxeq.link.codes.ldpc import LDPCCode
from jaxeq.link.codes.punctured import Punctured
from jaxeq.link.codes.regular import regular_parity_check
from jaxeq.link.codes.standard import standard_code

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
    """Build the code that these settings give. A file must have gone through `with_file_read`."""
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


def takes_a_length(spec: CodeSpec) -> bool:
    """Whether `info_bits` decides this code's length."""
    return _spelled(spec).family in ("convolutional", "none")


def _spelled(spec: CodeSpec) -> ParsedSpec:
    if isinstance(spec, Code):
        return ParsedSpec("own", (spec,))
    if isinstance(spec, LoadedCode):
        return ParsedSpec("file", (spec.contents,))
    if isinstance(spec, str):
        return parse_code(spec)
    return ParsedSpec("convolutional", (octal_words(spec), False))


def code_label(spec: CodeSpec) -> str:
    if isinstance(spec, Code):
        return type(spec).__name__
    if isinstance(spec, LoadedCode):
        return spec.name
    return spec if isinstance(spec, str) else ",".join(octal_words(spec))
