"""The transmitter: code, interleaver and constellation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int, PRNGKeyArray, Shaped
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int, checked_range, warn
from jaxeq.link.channels.channel import Channel, as_channel, given_taps, whitening_of
from jaxeq.link.channels.fading import Fading
from jaxeq.link.channels.propagation import propagate, white_noise
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.channels.taps import checked_taps
from jaxeq.link.codes.code import Code
from jaxeq.link.constellation import Constellation, as_constellation, mean_energy, points_of
from jaxeq.link.interleavers import RANDOM, interleaver_of
from jaxeq.link.layout import Layout, make_layout
from jaxeq.link.precoder import Precoder
from jaxeq.numerics.arrays import AnyArray, add, floating, take_rows
from jaxeq.numerics.primitives import as_operation
from jaxeq.numerics.tracing import compiled, usual_settings


class Link(eqx.Module):
    """What both ends agree on: the code, interleaver, constellation and known symbols.

    A link describes one frame, and holds no channel. If the coded bits do not fill the last symbol,
    or with several streams the last period, zero bits are added.

    Args:
        code: the channel code, which also sets the frame's length.
        constellation: "bpsk", "qpsk", "8psk", "4pam", "8pam", "16qam", "64qam" or "256qam", which
            are Gray labelled with unit mean energy; the crosses "32qam" or "128qam", which are
            nearly so; or your own `Constellation`.
        interleaver: "random", which is the default; "none"; "s-random:S"; "block:ROWS"; or a
            permutation of 0 to n − 1, for n coded bits. Coded bit `interleaver[i]` is sent i-th.
        seed: selects the random or S-random interleaver.
        preamble: known symbols in front of the data: a count, for so many of a maximal-length
            sequence, or an array of your own.
        pilots: (D, P) puts P known symbols after every D data symbols. P may also be an array of
            your own symbols.
        streams: the number of streams that send side by side. The codeword's symbols are dealt out
            in turn, so symbol t × streams + s is that of stream s in period t. `preamble` and
            `pilots` then count the symbols of each stream, and an array has a column for each.
        cyclic_prefix: (N, P) cuts all after the preamble into blocks of N symbols a stream, and
            sends a copy of each block's last P in front of it. Silence completes the last block.
        precoder: the coefficients of a recursive precoder's denominator, such as (1, 1) for
            1/(1 + D). It works modulo the number of PAM levels, which count from the highest.

    Attributes:
        code: the channel code.
        constellation: the `Constellation`, also if it was given by name.
        interleaver: the permutation in use.
        streams: the number of streams.
        symbols: the number of symbols in a frame, with known ones, any prefixes and all streams.
        periods: the length of a frame in symbol periods, which is `symbols / streams`.
        rate: information bits per data symbol, with tail, puncturing and padding counted.
    """

    code: Code
    constellation: Constellation = eqx.field(static=True)
    interleaver: Int[np.ndarray, " n"]
    deinterleaver: Int[np.ndarray, " n"]
    has_own_interleaver: Bool[np.ndarray, ""]
    """False if the interleaver is random. It is an array, so that both kinds of link share a
    compiled program."""
    layout: Layout
    precoding: Precoder | None = eqx.field(static=True)

    def __init__(
        self,
        code: Code,
        constellation: str | Constellation = "bpsk",
        *,
        interleaver: str | ArrayLike | None = None,
        seed: int = 0,
        preamble: ArrayLike | None = None,
        pilots: tuple[int, ArrayLike] | None = None,
        streams: int = 1,
        cyclic_prefix: tuple[int, int] | None = None,
        precoder: ArrayLike | None = None,
    ) -> None:
        if not isinstance(code, Code):
            raise InputError(f"code must be a jaxeq.Code, such as ConvolutionalCode, not {code!r}")
        n = checked_int("the number of coded bits", code.n, 1, limits.FRAME_BITS)
        given = RANDOM if interleaver is None else interleaver
        order = interleaver_of(given, n, seed)
        self.has_own_interleaver = np.array(not isinstance(given, str) or given.lower() != RANDOM)
        self.code = code
        self.constellation = as_constellation(constellation)
        self.interleaver = order
        self.deinterleaver = np.argsort(order).astype(np.int32)
        streams = checked_int("streams", streams, 1, limits.STREAMS)
        data = data_symbols_of(n, self.constellation, streams)
        layout = make_layout(data, self.constellation, preamble, pilots, streams)
        self.layout = layout if cyclic_prefix is None else layout.in_blocks(cyclic_prefix)
        self.precoding = None if precoder is None else Precoder.of(precoder, self.constellation)
        if self.precoding and (streams > 1 or not self.layout.is_plain or self.layout.blocks):
            raise InputError(
                "a precoder ties neighbouring symbols, and so needs one stream with nothing "
                "between its data: leave out streams, pilots and cyclic_prefix; a preamble may stay"
            )

    @property
    def streams(self) -> int:
        return self.layout.streams

    @property
    def periods(self) -> int:
        return self.layout.periods

    @property
    def data_symbols(self) -> int:
        return data_symbols_of(self.code.n, self.constellation, self.streams)

    @property
    def symbols(self) -> int:
        """Symbols in a frame, the known ones included."""
        return len(self.layout.known)

    @property
    def rate(self) -> float:
        """Information bits a data symbol, with tail, puncturing and padding counted."""
        return self.code.k / self.data_symbols

    @property
    def is_complex(self) -> bool:
        return self.constellation.is_complex or jnp.iscomplexobj(self.layout.known)

    @usual_settings
    def noise_var(self, ebn0_db: ArrayLike, taps: ArrayLike | Channel | Fading) -> AnyArray:
        """Convert Eb/N0 to a noise variance, for a channel of unit energy.

        The channel's energy is that of all its taps together, over all antennas and all samples of
        a symbol. With several streams, that is for each stream. The energy of known symbols
        and of cyclic prefixes is not counted in Eb.

        Args:
            ebn0_db: Eb/N0 in dB, as a number or an array.
            taps: the channel. It is read only to see whether it is complex.

        Returns:
            E|n|², the noise variance of one sample at one antenna. It is N0 if the symbols or the
            channel are complex, and N0/2 if both are real.
        """
        n0 = (
            mean_energy(self.constellation)
            / self.rate
            * 10 ** (-checked_array("ebn0_db", ebn0_db) / 10)
        )
        taps = Channel(taps) if isinstance(taps, Fading) else taps
        is_complex = taps.is_complex if isinstance(taps, Channel) else jnp.iscomplexobj(taps)
        return n0 if self.is_complex or is_complex else n0 / 2

    def transmit(self, bits: ArrayLike) -> Inexact[Array, "symbols *batch"]:
        """Encode, interleave and modulate information bits, and insert the known symbols.

        Args:
            bits: the information bits, 0 or 1, shaped `(k, *batch)`. Further axes are frames.

        Returns:
            The symbols to send, shaped `(symbols, *batch)`. With several streams, reshape them to
            `(periods, streams, *batch)` to get each stream's.
        """
        return self.modulate(self.code.encode(bits))

    @compiled
    def modulate(self, codeword: Int[Array, "n *batch"]) -> Inexact[Array, "symbols *batch"]:
        width = self.constellation.bits_per_symbol
        coded = interleave(self, codeword).astype(jnp.int32)
        coded = coded.reshape(self.data_symbols, width, *coded.shape[1:])
        labels = add(coded[:, i] << (width - 1 - i) for i in range(width))
        if precoder := self.precoding:
            labels = as_operation(lambda _, x: precoder.precoded(x), (), labels)
        # JAX cannot tell how to shard a lookup, and an operation does that for it.
        points = as_operation(take_rows, floating(points_of(self.constellation)), labels)
        return self.layout.symbols(self.layout.spread(points))

    def check_streams(self, streams: int) -> None:
        """Refuse a channel that has another number of streams. This is not public."""
        if streams != self.streams:
            raise InputError(
                f"the link has streams={self.streams}, but the channel has {streams}: give Link "
                "and Channel the same streams, with taps shaped (L, antennas, streams)"
            )

    def with_layout(self, layout: Layout) -> "Link":
        return eqx.tree_at(lambda link: link.layout, self, layout)

    @usual_settings
    def send(
        self, key: PRNGKeyArray, taps: ArrayLike | Channel, noise_var: ArrayLike
    ) -> tuple[Int[Array, " k"], Inexact[Array, "samples *antennas"]]:
        """Simulate one frame: draw random bits, and send them through a channel with noise.

        For several frames, apply `jax.vmap` over the key.

        Args:
            key: a JAX random key, for the bits and the noise.
            taps: the L taps of the channel, used unscaled; or `(periods + L − 1, L)`, with a row
                for each sample, if they change within the frame; or a `Channel`.
            noise_var: the noise variance E|n|² of a sample: one number, or one for each antenna.

        Returns:
            The information bits and the received samples. Plain taps give periods + L − 1 samples,
            and a `Channel` with antennas gives a column for each.
        """
        channel = as_channel(taps)
        given, has_antennas, sps = given_taps(channel), channel.has_antennas, channel.sps
        self.check_streams(channel.streams or 1)
        axes = 1 + has_antennas + channel.has_streams
        has_rows = given.ndim > 1 and len(given) == (self.periods - 1) * sps + given.shape[1]
        changes = has_rows and given.ndim == axes + 1
        # On a frame of a few symbols, the shapes often agree by chance.
        if has_rows and has_antennas and given.ndim == 2 and self.symbols > 8:
            warn(
                f"a Channel's taps of shape {given.shape} are read as (L, antennas). If they have "
                "a row for each sample, add the axis of antennas: Channel(taps[..., None])"
            )
        deviation = jnp.sqrt(floating(checked_range("noise_var", noise_var, 0, np.inf)))
        colour = channel.noise_correlation
        is_batch = deviation.ndim > has_antennas or (colour is not None and colour.ndim > 1)
        if given.ndim > axes + changes or is_batch:
            raise InputError(
                "send makes one frame on one channel: use jax.vmap for several, or jaxeq.Channel "
                "for antennas. Taps that vary need a row for each of the "
                f"{(self.periods - 1) * sps} + L samples"
            )
        paths = checked_taps(given, sps, has_antennas, changes, channel.streams)[..., None]
        if deviation.size not in (1, len(paths)):
            raise InputError(
                f"noise_var has {deviation.size} values: give one, or one for each of the "
                f"{len(paths)} antennas"
            )
        response = ChannelResponse.of(paths, sps, whitening_of(channel), self.streams)
        bits, noise = bits_and_noise(self, key, response)
        received = propagate(self.transmit(bits), response, noise, deviation.ravel())
        return bits, received.T if has_antennas else received[0]


def data_symbols_of(coded_bits: int, constellation: Constellation, streams: int) -> int:
    """The symbols that carry so many bits, in a whole number of periods."""
    return -(-coded_bits // (constellation.bits_per_symbol * streams)) * streams


def bits_and_noise(
    link: Link, key: PRNGKeyArray, channel: ChannelResponse
) -> tuple[Int[Array, " k"], Inexact[Array, "samples antennas"]]:
    """One frame's information bits, and its white noise of unit variance."""
    bits_key, noise_key = jax.random.split(key)
    words = jax.random.bits(bits_key, (-(-link.code.k // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)) & 1
    bits = bits.ravel()[: link.code.k].astype(jnp.int8)
    return bits, white_noise(noise_key, link.symbols, channel, link.is_complex)


def interleave(link: Link, coded: Shaped[Array, "n *batch"]) -> Shaped[Array, "sent *batch"]:
    """Reorder bits or LLRs from the code's order to the channel's, with zeros for the padding."""
    padding = link.data_symbols * link.constellation.bits_per_symbol - link.code.n
    return jnp.pad(take_rows(coded, link.interleaver), [(0, padding)] + [(0, 0)] * (coded.ndim - 1))


def deinterleave(link: Link, sent: Shaped[Array, "sent *batch"]) -> Shaped[Array, "n *batch"]:
    return take_rows(sent, link.deinterleaver)
