"""The methods of users' subclasses that a simulation would pass by, and therefore refuses."""

from jaxeq.checks import InputError, overridden
from jaxeq.link.codes.code import mother_codes
from jaxeq.receiver.receiver import Receiver


def check_simulable(receiver: Receiver) -> None:
    """Refuse a receiver whose sweep, tuning or EXIT chart would not be of that receiver."""
    _refuse(
        receiver,
        overridden(receiver),
        "a simulation runs the loop on frames that are each at another iteration. Put your change "
        "in a jaxeq.Equalizer, or call the receiver in a loop of your own",
    )
    _refuse(
        receiver.link,
        overridden(receiver.link) & {"send"},
        "a simulation draws the bits and the noise itself. Change transmit or noise_var instead, "
        "or give the channel as a jaxeq.Fading",
    )
    for depth, code in enumerate(mother_codes(receiver.link.code)):
        methods = overridden(code)
        _refuse(code, methods & {"decode"}, "a receiver calls decode_lanes. Change that instead")
        if depth:
            _refuse(code, methods & {"encode"}, "Punctured calls encode_lanes. Change that instead")


def _refuse(instance: object, methods: set[str], reason: str) -> None:
    if methods:
        name = type(instance).__name__
        raise InputError(f"{name} has its own {min(methods)}, which would not be used: {reason}")
