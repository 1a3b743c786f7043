"""A fading model of which jaxeq knows only the public contract, and so learns the rest by trial."""

import inspect
import uuid
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Num, PRNGKeyArray

from jaxeq import limits
from jaxeq.checks import InputError, checked_int, errors_about, overridden, warn
from jaxeq.link.channels.fading import Doppler, Fading, Jakes, Rayleigh, Watterson
from jaxeq.link.channels.measured import MeasuredChannels
from jaxeq.link.channels.propagation import unit_noise
from jaxeq.link.channels.taps import checked_taps
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.tracing import random_key, reproducible, usual_settings

_TRIALS, _TRIAL_SAMPLES = 1024, 64  # draws, and the length of each if its taps change
_STANDARD_ERRORS = 4  # within which the trials' mean energy is taken to be exactly 1


def is_users_model(model: Fading) -> bool:
    """Whether a fading model is a user's own, or a built-in one with a method of the user's."""
    return not isinstance(model, (Rayleigh, Jakes, Watterson)) or bool(overridden(model))


def _changes_within_a_frame(model: Fading) -> bool:
    arguments = inspect.signature(model.draw).parameters.values()
    required = [a for a in arguments if a.default is a.empty and a.kind < a.VAR_POSITIONAL]
    return isinstance(model, Doppler) or len(required) > 1


def _trial_draw(model: Fading) -> Callable[[PRNGKeyArray], Array]:
    """A function from a key to one frame's taps, or to their first row if they change."""
    draw = cast(Callable[..., Any], model.draw)

    def first_row(key: PRNGKeyArray) -> Array:
        rows = jnp.asarray(draw(key, _TRIAL_SAMPLES))
        if rows.ndim < 2 or len(rows) != _TRIAL_SAMPLES:
            raise InputError(
                f"draw(key, {_TRIAL_SAMPLES}) must return a row of taps for each sample, not "
                f"shape {rows.shape}"
            )
        return rows[0]

    return first_row if _changes_within_a_frame(model) else lambda key: jnp.asarray(draw(key))


def draws_complex_taps(model: Fading) -> bool:
    if isinstance(model, UsersFading):
        return model.is_complex
    return (
        not is_users_model(model)
        or jax.eval_shape(_trial_draw(model), random_key(0, 0)).dtype.kind == "c"
    )


class UsersFading(Fading):
    """A user's model, checked, with what a sweep must know of it before any frame is drawn.

    Two of these are equal only if one is a copy of the other. A model may be of any class, and may
    have been changed since it last ran, so each new one must be compiled anew.
    """

    @usual_settings
    def __init__(self, model: Fading, sps: int) -> None:
        self.model, self._token = model, uuid.uuid4()
        self.changes = _changes_within_a_frame(model)
        self.has_gaussians = not self.changes and "draw" not in overridden(model)
        with errors_about(type(model).__name__):
            if isinstance(model, Doppler) and sps > 1:
                raise InputError(
                    "its draw has one sample a symbol: leave sps out, or subclass jaxeq.Fading"
                )
            if self.has_gaussians and "from_gaussians" in overridden(model):
                checked_int(
                    "gaussians, the number that from_gaussians takes,", model.gaussians, 1, 2**20
                )
            is_measured = type(model) is MeasuredChannels
            draws = cast(MeasuredChannels, model).responses if is_measured else _trials(model)
            self.antennas = draws.shape[2] if draws.ndim > 2 else None
            self.streams = draws.shape[3] if draws.ndim > 3 else None
            self.length, self.is_complex = draws.shape[1], np.iscomplexobj(draws)
            checked_int("the number of its streams", self.streams or 1, 1, limits.STREAMS)
            checked_taps(abs(draws).max(0), sps, draws.ndim > 2, streams=self.streams)
            draws = draws.reshape(len(draws), self.length, -1, self.streams or 1)
            energies = np.sum(abs(draws) ** 2, (1, 2)).mean(1)
            self.energy = float(energies.mean()) if is_measured else _mean_energy(energies)
            """The mean energy of a stream."""
        scale = (self.energy / energies.sum()) ** 0.5
        self.paths = scale * draws.transpose(3, 0, 2, 1).reshape(draws.shape[3], -1, self.length)
        """For each stream, taps whose outer products add up to the mean of a draw's, over all
        antennas."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UsersFading) and other._token == self._token

    def __hash__(self) -> int:
        return hash(self._token)

    def random_part(self, key: PRNGKeyArray) -> Num[Array, " numbers"]:
        """The Gaussians behind one draw; or if the model does not show them, the key itself."""
        if self.has_gaussians:
            return unit_noise(key, (self.model.gaussians,), is_complex=True)
        return jax.random.key_data(key)

    def frame_taps(
        self, random: Num[AnyArray, " numbers"], periods: int, sps: int
    ) -> Inexact[Array, "antennas #rows taps"]:
        """The taps of one draw. If they change, there is a row for each symbol's period."""
        if self.has_gaussians:
            taps = self.model.from_gaussians(floating(random))
        else:
            samples = [(periods - 1) * sps + self.length] * self.changes
            taps = self.model.draw(random_key(*random), *samples)
        rows = checked_taps(jnp.asarray(taps), sps, bool(self.antennas), self.changes, self.streams)
        beyond = (0, limits.TIME_DOMAIN_TAPS * self.changes)  # for a receiver that listens longer
        return jnp.pad(floating(rows), ((0, 0), beyond, (0, 0)), "edge")


def _trials(model: Fading) -> Inexact[np.ndarray, "trials taps *antennas"]:
    draw, keys = _trial_draw(model), jax.random.split(random_key(0, 0), _TRIALS)
    with reproducible():
        try:
            shape = jax.eval_shape(draw, keys[0]).shape
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"its draw must work under jax.jit ({type(error).__name__}): use jax.numpy and "
                "jax.random, and no NumPy function or Python branch on random values"
            ) from error
        if len(shape) not in (1, 2, 3) or np.prod(shape) > limits.TAPS * limits.ANTENNAS:
            raise InputError(
                f"its draw must return up to {limits.TAPS} taps, as (L,), (L, antennas) or (L, "
                f"antennas, streams), not shape {shape}. If they change within a frame, write "
                "draw(self, key, samples)"
            )
        draws, direct = np.asarray(jax.jit(jax.vmap(draw))(keys)), np.asarray(draw(keys[0]))
    if not np.isfinite(draws).all():
        raise InputError("its draw has returned NaN or infinity: give finite taps")
    if not np.allclose(direct, draws[0], 0, 1e-2 * abs(draws).max()):
        raise InputError(
            "its draw gives other taps for the same key, so all frames would get one channel: take "
            "every random number from the key, with jax.random"
        )
    return draws.astype(complex if np.iscomplexobj(draws) else float)


def _mean_energy(energies: np.ndarray) -> float:
    mean, error = energies.mean(), energies.std() / len(energies) ** 0.5
    if abs(mean - 1) <= _STANDARD_ERRORS * error + 1e-3:
        return 1.0
    warn(
        f"the mean energy of its taps is about {mean:.3g}. They are used as they are drawn, and "
        f"Eb/N0 assumes 1, so the received Eb/N0 is off by {10 * np.log10(mean):+.2f} dB"
    )
    return float(mean)
