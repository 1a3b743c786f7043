"""exp and log for the hot paths: as exact as XLA's in float32, in half the instructions on a CPU.

They leave out the special cases, so each states its domain. A NaN stays a NaN.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeq.numerics.arrays import greater, materialized
from jaxeq.numerics.tracing import on_cpu

# Least-squares fits, good to 1e-7: 2^f on [0, 1], and (log((1 + z)/(1 − z)) − 2z)/z³ in z².
_EXP2 = 1.0, 0.6931517301, 0.2401596914, 0.05581672085, 0.008993916456, 0.001877941247
_ATANH = 0.6665348024, 0.4128535694
_MANTISSA = 23
_ROOT_HALF = 0x3F3504F3  # the bits of √½


@jax.custom_jvp
@jax.jit
def exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The exponential function, for x up to 88."""
    if x.dtype != jnp.float32 or not on_cpu():
        return jnp.exp(x)
    power = greater(lax.full_like(x, -127), x * (1 / math.log(2)))
    whole = lax.floor(power)
    # Adding 2²³ moves a whole number into the lowest bits, and the shift on into the exponent.
    bits = lax.bitcast_convert_type(whole + (2.0**_MANTISSA + 127), jnp.int32) << _MANTISSA
    return lax.bitcast_convert_type(bits, x.dtype) * _polynomial(_EXP2, power - whole)


@jax.custom_jvp
@jax.jit
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The natural logarithm, for finite x from 1e-37 upwards."""
    if x.dtype != jnp.float32 or not on_cpu():
        return jnp.log(x)
    x = materialized(x)
    bits = lax.bitcast_convert_type(x, jnp.int32)
    whole = (bits - _ROOT_HALF) >> _MANTISSA
    rest = lax.bitcast_convert_type(bits - (whole << _MANTISSA), x.dtype)
    z = (rest - 1) / (rest + 1)
    value = whole.astype(x.dtype) * math.log(2) + z * _polynomial((2.0, *_ATANH), z * z)
    return value + 0 * x


@jax.custom_jvp
@jax.jit
def log_ratio(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(a/b), with a derivative that does not square a tiny b."""
    return log(a / b)


exp.defjvps(lambda dx, y, _: dx * y)
log.defjvps(lambda dx, _, x: dx / x)
log_ratio.defjvps(lambda da, _, a, b: da / a, lambda db, _, a, b: -db / b)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value
