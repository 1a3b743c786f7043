"""The first stages of equalizing a capture, which need no compilation."""

import contextlib

from jaxeq.signals.captures.findings import fitted_parameters, link_of
from jaxeq.signals.captures.inputs import Sampling, open_inputs
from jaxeq.signals.captures.start import aligned
from jaxeq.signals.captures.streams import Streams
from jaxeq.signals.captures.training import train_on


def located(samples, sent, sps=1):
    inputs = open_inputs(samples, sent, Sampling(sps), None, contextlib.ExitStack())
    return aligned(inputs.front, inputs.sent[0], 4000)


def trained_on(samples, sent, sps=1, count=4000):
    start = located(samples, sent, sps)
    steady = start.front.steady(start.time, count, start.carrier)
    trained = train_on(start.front, Streams((start.sent,), 1), steady)
    link = link_of(trained)
    return trained, link, fitted_parameters(trained, link, is_blind=False)
