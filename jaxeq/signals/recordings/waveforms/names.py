"""The built-in waveforms' names, which the command line needs without JAX."""

from jaxeq.checks import InputError, one_of

AUTO, MIL110A, HFDL = "auto", "mil110a", "hfdl"
MIL110A_MODES = (
    *(
        f"{MIL110A}-{rate}-{interleaver}"
        for rate in (2400, 1200, 600, 300, 150)
        for interleaver in ("short", "long", "zero")
    ),
    f"{MIL110A}-4800",
)
HFDL_MODES = tuple(
    f"{HFDL}-{rate}-{slots}" for rate in (300, 600, 1200, 1800) for slots in ("single", "double")
)
MODES = (*MIL110A_MODES, *HFDL_MODES)


def checked_name(name: str) -> str:
    if name.lower().startswith(f"{MIL110A}-75"):
        raise InputError(
            f"jaxeq names {MIL110A} at 75 bit/s when it hears it, but neither decodes nor makes "
            "it, as that mode needs no equalizer: choose 150 bit/s or more"
        )
    return one_of("waveform", name.lower(), (AUTO, MIL110A, HFDL, *MODES, "FILE.toml"))
