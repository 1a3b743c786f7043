"""What training found out about a link, in the capture's own units, for files and for people."""

from typing import Any

import numpy as np

from jaxeq.files.links.captured_link import CapturedLink, as_json
from jaxeq.link.channels.channel import Channel
from jaxeq.link.constellation import MODULATIONS, Constellation, as_constellation, points_of
from jaxeq.signals.captures.front_end import OFFSET_I, OFFSET_Q, PHASE, TIME, FrontEnd
from jaxeq.signals.captures.sent import ListedPattern, SentSymbols
from jaxeq.signals.captures.training import TrainedModel

_WORDS = {
    "curve": "a static curve at the receiver",
    "levels": "the transmitter's true levels",
    "noise_growth": "noise that depends on the level",
}


def link_of(trained: TrainedModel, sent: SentSymbols) -> CapturedLink:
    channel, noise_var = trained.model.channel(trained.white_var)
    taps = trained.gain * np.asarray(channel.taps)
    channel = Channel(taps, sps=channel.sps, noise_correlation=channel.noise_correlation)
    name, points = sent.mapping.modulation, trained.model.points
    is_named = name in MODULATIONS and sent.mapping.is_gray
    is_named = is_named and np.allclose(
        np.sort(abs(points)), np.sort(abs(points_of(as_constellation(name)))), atol=1e-3
    )
    return CapturedLink(
        channel,
        trained.gain**2 * noise_var,
        Constellation(points),
        name if is_named else None,
        trained.features.names,
    )


def fitted_parameters(
    front: FrontEnd, trained: TrainedModel, sent: SentSymbols, link: CapturedLink
) -> dict[str, Any]:
    """The fitted timing, level and nonlinearity, as channel.json has them.

    The static curve and the noise model apply to samples of unit gain.
    """
    track, model, taps = trained.track, trained.model, np.asarray(link.channel.taps)
    peak = int(abs(taps).argmax())
    first = track.values[TIME, 0] + (peak / model.sps - model.lead) * front.ratio
    offset = track.values[OFFSET_I].mean() + 1j * track.values[OFFSET_Q].mean()
    found: dict[str, Any] = {
        "esn0_db": round(link.esn0_db, 2),
        "first_sample": round(first, 2),
        "first_value": sent.start % sent.pattern.period,
        "clock_ppm": round((track.rates[TIME] / front.ratio - 1) * 1e6, 1),
        "gain": trained.gain,
        "offset": as_json([offset if front.recording.is_complex else offset.real])[0],
    }
    if front.recording.is_complex:
        found["phase_deg"] = round(
            np.angle(taps[peak] * np.exp(1j * track.values[PHASE, 0]), True), 1
        )
        found["carrier"] = track.rates[PHASE] / (2 * np.pi)
    else:
        found["polarity"] = int(np.sign(taps[peak]))
    if not isinstance(sent.pattern, ListedPattern):
        del found["first_value"]
    for name, part in (("curve", model.curve), ("noise_growth", model.noise)):
        if name in link.kept:
            found[name] = {"coefficients": as_json(part.coefficients), "range": part[1:]}
    return found


def described(found: dict[str, Any], trained: TrainedModel, sent: SentSymbols) -> dict[str, str]:
    """What was fitted in words, with a line for each subject."""
    model, kept = trained.model, trained.features.names
    which = (
        f"value {found['first_value']} of the pattern"
        if "first_value" in found
        else "the first symbol"
    )
    offset = complex(*found["offset"]) if "carrier" in found else found["offset"]
    if "carrier" in found:
        turn = f"phase {found['phase_deg']:g}°, carrier {found['carrier']:+.2e} cycles a symbol"
    else:
        turn = f"polarity {'normal' if found['polarity'] > 0 else 'inverted'}"
    return {
        "symbols": f"{sent.mapping.modulation}, from {sent.mapping.words}",
        "timing": f"{which} has its largest tap at sample {found['first_sample']:g}; "
        f"{found['clock_ppm']:+g} ppm more samples a symbol",
        "level": f"rms {found['gain']:.3g}, offset {offset:.3g}, {turn}",
        "model": f"a pulse of {model.span} symbols at {model.sps} sample{'s' * (model.sps > 1)} "
        f"each, behind a whitening filter of order {len(model.whitening) - 1}; "
        f"Es/N0 {found['esn0_db']:.1f} dB",
        "kept": "; ".join(_WORDS[name] for name in kept) or "nothing but the linear model",
        "no help": "; ".join(words for name, words in _WORDS.items() if name not in kept),
    }
