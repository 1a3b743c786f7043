"""All that was sent side by side, as the streams of the model."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jaxeq.link.constellation import bits_of_labels, points_of
from jaxeq.signals.captures.precoding import Precoded
from jaxeq.signals.captures.sent import NO_DATA, SentSymbols


class Symbols(NamedTuple):
    labels: Int[np.ndarray, "symbols streams"]
    """NO_DATA for a symbol that the receivers are told: a frame's header, or an aggressor's."""
    nominal: Inexact[np.ndarray, "symbols streams"]

    @property
    def is_data(self) -> Bool[np.ndarray, "symbols streams"]:
        return self.labels != NO_DATA

    def on(self, points: np.ndarray) -> Inexact[np.ndarray, "symbols streams"]:
        """The symbols, with these points for the data."""
        return np.where(self.is_data, points[self.labels], self.nominal)

    def decided(self, labels: Int[np.ndarray, "symbols decided"]) -> Self:
        """These symbols with decisions for the data, which are in the first streams."""
        padded = np.pad(labels, ((0, 0), (0, self.labels.shape[1] - labels.shape[1])))
        return self._replace(labels=np.where(self.is_data, padded, NO_DATA))

    def part(self, start: int, stop: int) -> Self:
        return type(self)(self.labels[start:stop], self.nominal[start:stop])


class Rails(NamedTuple):
    """Square QAM as two PAM signals: the two halves of a label pick a level on each axis."""

    levels: Float[np.ndarray, " levels"]
    axes: Complex[np.ndarray, " 2"]


def rails_of(points: np.ndarray) -> Rails | None:
    side = round(len(points) ** 0.5)
    if side**2 != len(points) or not np.iscomplexobj(points):
        return None
    table = points.reshape(side, side)
    first, second = table.mean(1), table.mean(0)
    if min(abs(first[0]), abs(second[0])) < 1e-6:
        return None
    levels = (first / first[0]).real / (first / first[0]).real.std()
    axes = np.array([first[0], second[0]]) / levels[0]
    is_square = np.allclose(table, axes[0] * levels[:, None] + axes[1] * levels, atol=1e-4)
    return Rails(levels, axes) if is_square and abs((axes[0] / axes[1]).real) < 1e-3 else None


class Streams(NamedTuple):
    sent: tuple[SentSymbols, ...]
    counted: int
    """How many of them the receivers decide. A further one is an aggressor, which they are told."""
    rails: Rails | None = None
    """With these, each counted signal is two real streams."""

    @property
    def points(self) -> Inexact[np.ndarray, " points"]:
        """The nominal points of each stream that is decided."""
        return self.rails.levels if self.rails else points_of(self.sent[0].mapping.constellation)

    @property
    def decided(self) -> int:
        """The number of streams that are decided."""
        return self.counted * (2 if self.rails else 1)

    @property
    def width(self) -> int:
        """The number of bits in a symbol of one signal."""
        return self.sent[0].mapping.constellation.bits_per_symbol

    def later(self, symbols: int) -> Self:
        return self._replace(sent=tuple(each.later(symbols) for each in self.sent))

    def symbols(self, start: int, stop: int) -> Symbols:
        labels: list[np.ndarray] = []
        nominal: list[np.ndarray] = []
        for i, sent in enumerate(self.sent):
            groups = sent.groups(start, stop)
            own, values = sent.mapping.labels[groups], sent.mapping.symbols[groups]
            if self.rails and i < self.counted:
                halves = np.divmod(own, len(self.rails.levels))
                labels += [np.where(own == NO_DATA, NO_DATA, half) for half in halves]
                nominal += [(values / axis).real for axis in self.rails.axes]
            else:
                labels.append(own if i < self.counted else np.full_like(own, NO_DATA))
                nominal.append(values)
        return Symbols(np.column_stack(labels), np.column_stack(nominal))

    def bits(
        self, start: int, stop: int
    ) -> tuple[Int[np.ndarray, "symbols counted width"], Bool[np.ndarray, "symbols counted"]]:
        """The bits on which errors are counted, before any precoder; and which symbols are data."""
        labels = np.column_stack(
            [
                sent.pattern.source.labels(sent.start + start, sent.start + stop)
                if isinstance(sent.pattern, Precoded)
                else sent.labels(start, stop)
                for sent in self.sent[: self.counted]
            ]
        )
        bits = bits_of_labels(labels.ravel().clip(0), self.width)
        return bits.reshape(*labels.shape, self.width), labels != NO_DATA

    def llr_of_bits(
        self, llr: Float[np.ndarray, " bits"]
    ) -> Float[np.ndarray, "symbols counted width"]:
        """The LLRs of `bits`, from those of the labels on the line."""
        by_signal = llr.reshape(-1, self.counted, self.width).swapaxes(0, 1)
        decoded = [
            sent.pattern.decoded(each) if isinstance(sent.pattern, Precoded) else each
            for sent, each in zip(self.sent, by_signal)
        ]
        return np.stack(decoded, 1)
