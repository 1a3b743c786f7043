"""A chart as a LaTeX document, whose tikzpicture can be pasted into a paper."""

import unicodedata
from collections.abc import Iterable

import numpy as np

from jaxeq.simulation.figures.chart import Chart
from jaxeq.simulation.figures.styles import (
    AXES,
    BOUND_KEY,
    CROSSES,
    ESTIMATE_KEY,
    FAINT_KEY,
    MARKERS,
    RATES,
    UNTRUSTED_KEY,
    LineStyle,
)

_SPECIAL = {c: f"\\{c}" for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "-": "{-}",  # two would make a dash
    "−": "$-$",
    "–": "--",
    "—": "---",
    "×": r"$\times$",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "ł": r"\l{}",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_SPECIAL |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "o"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)
_BOUND = "only marks, mark=triangle, mark options={rotate=180}"
_RING = "only marks, mark=o, mark size=3.2pt, very thin"
_QUERY = "only marks, mark=text, text mark=?"
_PREAMBLE = r"""% Compile with pdflatex, or paste the tikzpicture into a paper that loads pgfplots.
\documentclass{article}
\usepackage{pgfplots}
\pgfplotsset{compat=1.14}
\pagestyle{empty}
\begin{document}
\noindent
\begin{tikzpicture}"""


def escaped(text: str) -> str:
    """Text as ASCII that any LaTeX prints literally. An unknown character becomes its code."""

    def one(character: str) -> str:
        base, *accents = list(unicodedata.normalize("NFD", character))
        if character in _SPECIAL or character.isspace():
            return _SPECIAL.get(character, " ")
        if " " <= base <= "~" and all(accent in _ACCENTS for accent in accents):
            return "".join(f"\\{_ACCENTS[a]}{{" for a in accents) + base + "}" * len(accents)
        return f"[U+{ord(character):04X}]"

    return "".join(map(one, unicodedata.normalize("NFC", text)))


def as_tex(chart: Chart) -> str:
    plots, names = [], []

    def plot(options: str, x: Iterable[float], y: Iterable[float], name: str | None = None) -> None:
        points = " ".join(f"({a:.6g},{b:.5g})" for a, b in zip(x, y))
        if name is not None:  # as an image, since pgfplots would drop an empty plot's entry
            plots.append(f"\\addlegendimage{{{options}}}\n\\addlegendentry{{{{{escaped(name)}}}}}")
            names.append(name)
        if points:
            plots.append(f"\\addplot[{options}, forget plot] coordinates {{{points}}};")

    has_faint = has_bounds = False
    for curve in chart.curves:
        name, line_style, x, y, low, high, firm, _ = curve
        faint, clean = ~firm & ~curve.is_estimate & chart.shown(x, y), (y == 0) & chart.has_bounds
        estimated, untrusted = curve.is_estimate & firm, curve.is_untrusted
        pale, gaps = f"color={_colour(line_style)}, opacity=0.4", np.full(firm.sum(), np.nan)
        bars = np.stack([np.maximum(low[firm], chart.y_range[0]), high[firm], gaps], 1)
        plot(f"{pale}, thin", np.repeat(x[firm], 3), bars.ravel())
        plot(
            f"{pale}, only marks, {_mark(line_style._replace(is_hollow=True))}", x[faint], y[faint]
        )
        plot(f"color={_colour(line_style)}, {_BOUND}", x[clean], high[clean])
        plot(f"color={_colour(line_style)}, {_RING}", x[estimated], y[estimated])
        plot(f"color={_colour(line_style)}, {_QUERY}", x[untrusted], y[untrusted])
        plot(_style(line_style), x[firm], y[firm], name)
        has_faint, has_bounds = has_faint or faint.any(), has_bounds or clean.any()
    for name, line_style, x, y in (*chart.published, *chart.theory):
        if len(x) != len(y):
            x, y = np.repeat(x, 2), np.array(chart.y_range)
        plot(
            f"{_style(line_style)}, thin", x, np.where(y > chart.y_range[0] / 1e3, y, np.nan), name
        )
    if has_faint:
        plot("gray, only marks, mark=o", (), (), FAINT_KEY)
    if has_bounds:
        plot(f"gray, {_BOUND}", (), (), BOUND_KEY)
    if chart.has_estimates:
        plot(f"gray, {_RING}", (), (), ESTIMATE_KEY)
    if chart.has_untrusted:
        plot(f"gray, {_QUERY}", (), (), UNTRUSTED_KEY)

    columns = max(1, min(4, 60 // (max(map(len, names), default=0) + 6)))
    options = [
        r"width=3.5in, height=2.7in, font=\footnotesize, grid=major, mark size=1.6pt",
        "xmin={:.6g}, xmax={:.6g}, ymin={:g}, ymax={:g}".format(*chart.x_range, *chart.y_range),
        f"xlabel={{{AXES[chart.x]}}}, ylabel={{{RATES[chart.y]}}}",
        "unbounded coords=jump, every axis plot/.append style={semithick}",
        f"legend columns={columns}, legend cell align=left",
        "legend style={at={(0.45,-0.2)}, anchor=north, draw=none}",
    ]
    options += [f"title={{{escaped(chart.title)}}}"] * chart.has_own_title
    begin = "\\begin{semilogyaxis}[\n  " + ",\n  ".join(options) + "]"
    ends = (f"\\end{{{name}}}" for name in ("semilogyaxis", "tikzpicture", "document"))
    return "\n".join([_PREAMBLE, begin, *plots, *ends, ""])


def _colour(line_style: LineStyle) -> str:
    return "{{rgb,255:red,{};green,{};blue,{}}}".format(*bytes.fromhex(line_style.colour[1:]))


def _mark(line_style: LineStyle) -> str:
    fill = "white" if line_style.is_hollow or line_style.marker in "PX" else _colour(line_style)
    mark = (MARKERS | CROSSES).get(line_style.marker, "none")
    return f"mark={mark}, mark options={{solid, fill={fill}}}"


def _style(line_style: LineStyle) -> str:
    pattern = " ".join(
        f"{('on', 'off')[i % 2]} {d * 0.7:g}pt" for i, d in enumerate(line_style.dashes)
    )
    return (
        f"color={_colour(line_style)}, {_mark(line_style)}"
        + bool(pattern) * f", dash pattern={pattern}"
    )
