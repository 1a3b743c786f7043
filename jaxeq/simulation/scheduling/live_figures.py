"""A sweep's figures, drawn on a thread of their own so that no worker waits for them."""

import concurrent.futures
import time
from typing import Self

from jaxeq.files.output.drawing import rendered
from jaxeq.files.text import write_atomically
from jaxeq.simulation.experiment.channels import NamedChannel
from jaxeq.simulation.results.store import Store
from jaxeq.simulation.results.tables import Results

_FIGURE_SECONDS = 60.0  # a shorter sweep draws each figure once


class LiveFigures:
    """Keeps ber.png up to date during a long sweep, and draws all figures at its end."""

    def __init__(self, store: Store, x: str) -> None:
        self._store, self._x, self._is_stale = store, x, False
        self._due = time.monotonic() + _FIGURE_SECONDS
        self._thread = concurrent.futures.ThreadPoolExecutor(1)
        self._drawing: concurrent.futures.Future[bytes] | None = None

    def refresh(self, has_news: bool) -> None:
        """Publish a drawing that is ready, or begin one that is due. This never waits."""
        self._is_stale |= has_news
        if self._drawing and self._drawing.done():
            self._write("ber.png", self._drawing.result())
            self._store.output.update()
            self._drawing, self._due = None, time.monotonic() + _FIGURE_SECONDS
        elif not self._drawing and self._is_stale and time.monotonic() > self._due:
            self._drawing, self._is_stale = self._thread.submit(self._rates, self._results()), False

    def draw_all(self, channels: list[NamedChannel]) -> None:
        """Write the figures into the draft, so that they appear with the last tables."""
        from jaxeq.simulation.figures.channels import plot_channels  # Matplotlib is slow to import
        from jaxeq.simulation.figures.iterations import plot_iterations

        self._thread.shutdown()  # Matplotlib's settings are shared between threads
        results = self._results()
        self._write("ber.png", self._rates(results))
        self._write("channel.png", rendered(plot_channels(channels), ".png"))
        self._write("iterations.png", rendered(plot_iterations(results), ".png"))

    def _results(self) -> Results:
        return Results(*self._store.counts.tables(), self._store.counts.experiment)

    def _rates(self, results: Results) -> bytes:
        from jaxeq.simulation.figures.error_rates import plot_ber  # Matplotlib is slow to import

        return rendered(plot_ber(results, x=self._x), ".png")

    def _write(self, name: str, image: bytes) -> None:
        write_atomically(self._store.output.draft / name, image)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(wait=False)
