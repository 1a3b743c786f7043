"""BCJR on LLRs that arrive cut into windows, so that a few long frames fill a device's lanes."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxeq.link.codes.bcjr import Trellis, bcjr, llr_beyond
from jaxeq.link.codes.code import Decoded, Decoder
from jaxeq.numerics.windows import Windows


@dataclasses.dataclass(frozen=True)
class WindowedDecoder(Decoder):
    """The decoder of a convolutional code, whose order of LLRs is that of its windows."""

    trellis: Trellis
    first_states: Float[np.ndarray, "states 1"]
    last_states: Float[np.ndarray, "states 1"]
    windows: Windows

    @property
    def _outputs(self) -> int:
        return len(self.trellis.generators)

    def fold(self, x: Shaped[Array, "n columns"]) -> Shaped[Array, "folded columns"]:
        steps = x.reshape(-1, self._outputs, x.shape[1])
        return self.windows.fold(steps).reshape(-1, x.shape[1])

    def unfold(self, x: Shaped[Array, "folded columns"]) -> Shaped[Array, "n columns"]:
        steps = x.reshape(-1, self._outputs, self.windows.number * x.shape[1])
        return self.windows.unfold(steps).reshape(-1, x.shape[1])[: self.code.n]

    def decode(self, llr: Float[Array, "folded frames"], state: None) -> tuple[Decoded, None]:
        frames, ends = llr.shape[1], (self.first_states, self.last_states)
        steps = llr.reshape(-1, self._outputs, self.windows.number * frames)
        window = jnp.arange(steps.shape[2]) // frames
        times = jnp.arange(len(steps))[:, None] + window * len(steps)
        is_in_frame = times[:, None] < self.code.n // self._outputs
        steps = jnp.where(is_in_frame, steps, llr_beyond(self.last_states))
        extrinsic, posterior = bcjr(steps, self.trellis, *ends, self.windows)
        information = self.windows.unfold(posterior)[: self.code.k]
        return Decoded(extrinsic.reshape(llr.shape), information), None
