"""What training found out about a link, in the capture's own units, for files and for people."""

from typing import Any

import numpy as np

from jaxeq.files.links.captured_link import CapturedLink, as_json
from jaxeq.link.channels.channel import Channel
from jaxeq.link.constellation import MODULATIONS, Constellation, as_constellation, points_of
from jaxeq.signals.captures.iq import at_receiver, at_transmitter, q_against_i
from jaxeq.signals.captures.mappings import INVERTED
from jaxeq.signals.captures.sent import ListedPattern
from jaxeq.signals.captures.track import OFFSET_I, OFFSET_Q, PHASE, TIME, TURN
from jaxeq.signals.captures.training import TrainedModel

_WORDS = {
    "curve": "a static curve at the receiver",
    "levels": "the transmitter's true levels",
    "noise_growth": "noise that depends on the level",
}
_IQ = "skew, imbalance or a quadrature error of I and Q"


def link_of(trained: TrainedModel) -> CapturedLink:
    """The fitted link, without any aggressor.

    Two signals may have noises of two colours, so theirs is the link behind the whitening.
    """
    models, streams, sps = trained.models, trained.streams.decided, trained.front.sps
    if len(models) == 1:
        pulses, covariance = models[0].in_coloured_noise(trained.white_vars[0])
        taps, power = trained.gains[0] * pulses[:, None, :streams], covariance[0].real
        noise_var, colour = trained.gains[0] ** 2 * power, covariance / power
    else:
        pulses = np.stack([model.taps for model in models], 1)
        taps = trained.decorrelation / trained.white_vars**0.5 @ pulses
        noise_var, colour = 1.0, None
    taps, count = (taps[:, 0, 0], None) if streams == 1 else (taps, streams)
    channel = Channel(taps, sps=sps, noise_correlation=colour, streams=count)

    mapping, points = trained.streams.sent[0].mapping, models[0].points
    rail = {2: "bpsk"}.get(len(points), f"{len(points)}pam")
    name = rail if trained.streams.rails else mapping.modulation
    is_named = name in MODULATIONS and mapping.is_gray
    is_named = is_named and np.allclose(
        np.sort(abs(points)), np.sort(abs(points_of(as_constellation(name)))), atol=1e-3
    )
    modulation = name if is_named else None
    kept = trained.features.names
    return CapturedLink(channel, float(noise_var), Constellation(points), modulation, kept)


def fitted_parameters(trained: TrainedModel, link: CapturedLink, is_blind: bool) -> dict[str, Any]:
    """The fitted timing, level and nonlinearity of the first signal, as channel.json has them.

    The static curve and the noise model apply to samples of unit gain.
    """
    front, track, model, streams = trained.front, trained.track, trained.models[0], trained.streams
    taps = model.in_coloured_noise(1.0)[0][:, 0]
    peak = int(abs(taps).argmax())
    first = track.values[TIME, 0] + (peak / model.sps - model.lead) * front.ratio
    offset = track.values[OFFSET_I][0].mean() + 1j * track.values[OFFSET_Q][0].mean()
    offset = front.mean[0] * front.is_complex + offset * (not front.carrier)
    found: dict[str, Any] = {
        "esn0_db": round(link.esn0_db, 2),
        "first_sample": round(first, 2),
        "clock_ppm": round((track.rates[TIME] / front.ratio - 1) * 1e6, 1),
        "gain": float(trained.gains[0]),
        "offset": as_json([complex(offset) if front.is_complex else offset.real])[0],
    }
    if isinstance(pattern := streams.sent[0].pattern, ListedPattern) and not is_blind:
        found["first_value"] = streams.sent[0].start % pattern.period
    if front.is_complex:
        turned = taps[peak] * np.exp(1j * track.values[PHASE, 0])
        found["phase_deg"] = round(np.angle(turned, True), 1)
        found["carrier"] = front.carrier + track.rates[PHASE] / (2 * np.pi)
    else:
        found["polarity"] = int(np.sign(taps[peak]))
    if front.has_polarizations:
        found["rotation"] = float(np.linalg.norm(track.rates[TURN]))
    if front.iq:
        found["iq_at_receiver"] = [at_receiver(each)._asdict() for each in front.iq]
    if rails := streams.rails:
        faults = (at_transmitter(trained.models, rails, i) for i in range(streams.counted))
        found["iq_at_transmitter"] = [each._asdict() for each in faults]
    if len(streams.sent) > 1:
        found["crosstalk_db"] = crosstalk_db(trained)
    for name, part in (("curve", model.curve), ("noise_growth", model.noise)):
        if name in link.kept:
            found[name] = {"coefficients": as_json(part.coefficients), "range": part[1:]}
    return found


def crosstalk_db(trained: TrainedModel) -> list[float]:
    """In each signal, the power of the other transmitter over that of its own, in dB."""
    first = trained.streams.decided // trained.streams.counted  # streams of the first transmitter
    ratios = []
    for signal, model in enumerate(trained.models):
        powers = (abs(model.in_coloured_noise(1.0)[0]) ** 2).sum(0)
        ratio = 10 * np.log10(powers[first:].sum() / powers[:first].sum())
        ratios.append(round(float(-ratio if signal else ratio), 1))
    return ratios


def _reading(trained: TrainedModel, signal: int) -> str:
    """How a transmitter's pattern was read. If Q is late, only its own pulse shows its sign."""
    words, rails = trained.streams.sent[signal].mapping.words, trained.streams.rails
    if not rails or signal >= trained.streams.counted:
        return words
    if q_against_i(trained.models, rails, signal)[1].real < 0:
        return words.replace(INVERTED, "") if INVERTED in words else words + INVERTED
    return words


def described(
    found: dict[str, Any], trained: TrainedModel, link: CapturedLink
) -> list[tuple[str, str]]:
    """What was fitted in words, with a line for each subject."""
    model, kept, streams = trained.models[0], trained.features.names, trained.streams
    which = f" (value {found['first_value']} of the pattern)" if "first_value" in found else ""
    ppm = found["clock_ppm"]
    offset = complex(*found["offset"]) if "carrier" in found else found["offset"]
    if "carrier" in found:
        turn = f"phase {found['phase_deg']:g}°, carrier {found['carrier']:+.4g} cycles a symbol"
        if rate := trained.front.recording.rate:
            turn += f" ({found['carrier'] * rate / trained.front.ratio:+.6g} Hz)"
    else:
        turn = f"polarity {'normal' if found['polarity'] > 0 else 'inverted'}"
    roles = ["", "" if streams.counted > 1 else "; an aggressor, which is taken off"]
    iq = [
        f"at the {place}{f' of signal {i}' * (streams.counted > 1)}, Q is "
        f"{abs(fault['skew']):.2f} symbols {'later' if fault['skew'] >= 0 else 'earlier'} than I, "
        f"{abs(fault['imbalance_db']):.2f} dB "
        f"{'stronger' if fault['imbalance_db'] >= 0 else 'weaker'}, and "
        f"{fault['quadrature_deg']:+.1f}° from quadrature"
        for place in ("receiver", "transmitter")
        for i, fault in enumerate(found.get(f"iq_at_{place}", ()), 1)
    ]
    unkept = [words for name, words in _WORDS.items() if name not in kept]
    unkept += [_IQ] * (not iq and np.iscomplexobj(model.points))
    crosstalk = " and ".join(f"{each:+.1f} dB" for each in found.get("crosstalk_db", ()))
    if "rotation" in found:
        crosstalk += f"; the polarization turns by {found['rotation']:.1e} rad a symbol"
    return [
        *(
            ("symbols", f"{sent.mapping.modulation}, from {_reading(trained, i)}{roles[i]}")
            for i, sent in enumerate(streams.sent)
        ),
        (
            "timing",
            f"the training starts at sample {found['first_sample']:g}{which}; over its length, "
            f"symbols are {abs(ppm):g} ppm {'longer' if ppm >= 0 else 'shorter'} than stated",
        ),
        ("level", f"rms {found['gain']:.3g}, offset {offset:.3g}, {turn}"),
        *(("I and Q", line) for line in iq),
        ("crosstalk", crosstalk),
        (
            "model",
            f"a pulse of {model.span} symbols at {model.sps} sample{'s' * (model.sps > 1)} each, "
            f"behind a whitening filter of order {len(model.whitening) - 1}; "
            f"Es/N0 {link.esn0_db:.1f} dB" + " for each of I and Q" * bool(streams.rails),
        ),
        ("kept", "; ".join(_WORDS[name] for name in kept) or "nothing but the linear model"),
        ("not needed", "; ".join(unkept)),
    ]
