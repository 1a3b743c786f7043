"""Reading a belief's band from covariances that are the same in every period."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxeq.numerics.arrays import periodic, shift

# Entry [d, s, u] is that of stream s in any period and stream u, d periods later, round a circle.
Covariances: TypeAlias = Inexact[Array, "circle streams streams lanes"]


def covariance_at(
    covariances: Covariances, distances: Int[np.ndarray, " distances"]
) -> Inexact[Array, "distances streams lanes"]:
    """The covariance of each stream's symbol and the one that is so many symbols later."""
    circle, streams = covariances.shape[:2]
    delays, others = np.divmod(np.arange(streams) + distances[:, None], streams)
    return covariances[delays % circle, np.arange(streams), others]


def band_of_covariances(
    covariances: Covariances,
    coupled: Float[Array, "time #lanes"],
    distances: tuple[int, ...],
    lags: Int[Array, "members streams lanes"] | None = None,
) -> Inexact[Array, "time planes lanes"]:
    """The covariances at each time, scaled by how far each of the two symbols is `coupled`.

    `distances` and `lags` are as for `Smoother.smooth`.
    """
    length, (circle, streams, _, lanes) = len(coupled), covariances.shape
    values = covariance_at(covariances, np.array(distances, int))
    planes = [periodic(x, length) * shift(coupled, d) * coupled for x, d in zip(values, distances)]
    if lags is not None:
        places = np.arange(streams)[:, None] + lags  # from the start of the period

        def coupled_at(lag: Array) -> Array:
            times = jnp.arange(length)[:, None] + periodic(lag, length)
            inside = jnp.where(times < 0, length, times)
            return jnp.take_along_axis(coupled, inside, 0, mode="fill", fill_value=0)

        members = list(zip(places, [coupled, *map(coupled_at, lags[1:])]))
        for b, a in zip(*np.tril_indices(len(members), -1)):
            (first, one), (second, other) = members[a], members[b]
            delay = (second // streams - first // streams) % circle
            value = covariances[delay, first % streams, second % streams, np.arange(lanes)]
            planes.append(periodic(value, length) * one * other)
    return jnp.stack(planes, 1) if planes else jnp.zeros((length, 0, lanes), covariances.dtype)
