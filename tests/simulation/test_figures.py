"""Figures of error rates, their exports, and users' published points."""

import io
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
from helpers import DATA

import jaxeq
from jaxeq import InputError, plot_ber
from jaxeq.files.published import read_published
from jaxeq.simulation.figures.chart import crossing, make_chart
from jaxeq.simulation.figures.matlab import as_mat
from jaxeq.simulation.figures.pgfplots import as_tex, escaped
from jaxeq.simulation.results.tables import Results

AWKWARD = r"_50% $x^$ & {a}, #1 \input{b} ~<é> ρ]"


def made_up(names=("bp-ep",), failed=(900, 100, 20, 3, 0)):
    """Curves of 1000 frames at 1, 2, … dB, a decade apart in BER."""
    stored, size = jaxeq.load_results(DATA / "version2" / "results"), len(failed)
    rows = [
        {key: column[0].item() for key, column in stored.items()}
        | {"curve": name, "ebn0_db": i + 1.0, "esn0_db": i - 2.0, "frames": 1000, "frame_errors": n}
        | {"ber": ber, "ber_low": ber / 2, "ber_high": 2 * ber or 10.0**-size}
        | {"fer": n / 1000, "fer_low": n / 2000, "fer_high": min(n / 500, 1) or 0.004}
        for k, name in enumerate(names)
        for i, n in enumerate(failed)
        for ber in [bool(n) * 10.0 ** -(i + 1 + k / 8)]
    ]
    return Results(rows, [], stored.experiment)


def legend_of(figure):
    return figure.legends[0] if figure.legends else figure.axes[0].get_legend()


def entries(figure):
    return [text.get_text() for text in legend_of(figure).get_texts()]


def test_only_firm_points_are_joined_and_set_the_axes():
    figure = plot_ber(made_up())
    (axes,) = figure.axes
    (joined,) = (line for line in axes.lines if line.get_linestyle() != "None")
    np.testing.assert_allclose(joined.get_ydata(), [0.1, 0.01, 1e-3])
    assert axes.get_xlim()[1] < 4 and axes.get_ylim()[0] > 1e-5
    assert entries(figure) == ["bp-ep"]

    figure = plot_ber(made_up(), bounds=True)
    assert entries(figure)[1:] == ["Too few failed frames", "No errors: upper bound"]
    assert plot_ber(made_up(), min_failed=3).axes[0].get_xlim()[1] > 4


def test_a_point_with_a_wide_interval_needs_more_failed_frames():
    results = made_up()
    results["ber_high"][1:3] *= 5
    assert make_chart(results).curves[0].is_firm.tolist() == [True, True, False, False, False]


def test_fer_against_esn0():
    (axes,) = plot_ber(made_up(), x="esn0", y="fer").axes
    np.testing.assert_allclose(axes.lines[0].get_xydata()[:3], [[-2, 0.9], [-1, 0.1], [0, 0.02]])
    assert "E_s" in axes.get_xlabel() and "Frame" in axes.get_ylabel()


@pytest.mark.parametrize("style", ["screen", "paper"])
def test_sixteen_curves_differ_in_grey_and_the_legend_covers_none(style):
    figure = plot_ber(made_up([f"bp-ep-pga, damping=0.{i:02}" for i in range(16)]), style=style)
    figure.savefig(io.BytesIO(), dpi=figure.dpi)
    box, lines = legend_of(figure).get_window_extent(), legend_of(figure).get_lines()[:16]
    assert not box.overlaps(figure.axes[0].bbox)
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert len({(line.get_marker(), str(line._unscaled_dash_pattern)) for line in lines}) == 16


@pytest.mark.quick
def test_the_paper_style_is_a_column_wide_with_embedded_fonts():
    figure, file = plot_ber(made_up(["bp-ep-pga", AWKWARD]), style="paper"), io.BytesIO()
    figure.savefig(file, format="pdf")
    pdf = file.getvalue()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert entries(figure) == ["BP-EP-PGA", AWKWARD]


def test_theory_is_drawn_once_and_says_what_it_leaves_out():
    results = jaxeq.load_results(DATA / "version1" / "results")
    chart = make_chart({"a": results, "b": results}, theory=["uncoded", "matched", "union"])
    assert [line.name for line in chart.theory] == [
        "Uncoded AWGN = matched-filter bound",
        "Union bound, no ISI",
    ]
    results.experiment["code"] = "none"
    with pytest.warns(UserWarning, match="needs a convolutional code"):
        assert not make_chart(results, theory="union").theory


def test_a_mat_file_has_every_point_and_labels_as_text():
    file = io.BytesIO(as_mat(make_chart(made_up([AWKWARD, "map"]))))
    first, second = scipy.io.loadmat(file, simplify_cells=True)["curves"]
    assert (first["name"], second["name"]) == (AWKWARD, "map")
    np.testing.assert_allclose(first["y"], [0.1, 0.01, 1e-3, 1e-4, 0])
    assert first["joined"].tolist() == [1, 1, 1, 0, 0] and first["frame_errors"][1] == 100


def test_tex_has_the_points_and_no_live_labels():
    tex = as_tex(make_chart(made_up([AWKWARD])))
    assert "(1,0.1) (2,0.01) (3,0.001)};" in tex and r"\input" not in tex and tex.isascii()
    assert escaped("5% a_b é 山") == r"5\% a\_b \'{e} [U+5C71]"


def has_pgfplots():
    return shutil.which("kpsewhich") and not subprocess.call(["kpsewhich", "pgfplots.sty"])


@pytest.mark.skipif(not (os.environ.get("CI") or has_pgfplots()), reason="needs pgfplots")
def test_tex_compiles(tmp_path):
    (tmp_path / "p.csv").write_text("ebn0,ber\n1,0.2\n2,0.03")
    names = [AWKWARD, *(f"curve {i}" for i in range(8))]
    chart = make_chart(made_up(names), theory="union", published=tmp_path / "p.csv", bounds=True)
    (tmp_path / "f.tex").write_text(as_tex(chart))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "f.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1000:]


@pytest.mark.parametrize(
    ("ber", "said"),
    [
        (10**-1.5, "1.50 dB"),
        (10**-3.5, "3.50 dB, from few failed frames"),
        (0.5, "at or below 1.00 dB"),
        (5e-5, "between 4.00 and 5.00 dB"),
        (1e-6, "too few frames to tell"),
    ],
)
def test_crossings(ber, said):
    assert crossing(make_chart(made_up()).curves[0], ber) == said


@pytest.mark.parametrize(
    "content",
    [
        b"ebn0_db,ber,label\n4.5,0.02,Zhang\n5,1e-3,Zhang\n",
        "Figure 3\r\n\r\nEb/N0 (dB);Zhang\r\n5;1,0E-03\r\n4,5;0,02\r\n6;\r\n".encode("utf-8-sig"),
        "Curve\tEbNo [dB]\tFER\tBER\nZhang\t4.5\t0.3\t0.02\nZhang\t5\t0.1\t.001".encode("utf-16"),
        b",ebn0,Zhang\n0,4.5,0.02\n1,5,0.001\n2,6,NaN\n",
    ],
    ids=["long", "German Excel", "tabs", "pandas"],
)
def test_published_points_read_as_people_save_them(tmp_path, content):
    (tmp_path / "p.csv").write_bytes(content)
    ((name, axis, x, y),) = read_published(tmp_path / "p.csv", "ebn0", "ber")
    assert (name, axis, x.tolist(), y.tolist()) == ("Zhang", "ebn0", [4.5, 5], [0.02, 1e-3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4,0.1\n5,0.01", "no line names its columns"),
        ("snr,ber\n4,0.1", "either Eb/N0 or Es/N0"),
        ("ebn0,fer\n4,0.1", "no column named ber"),
        ("ebn0,ber\n4,-3", "between 0 and 1"),
        ("ebn0,ber\n4,0.1\n4,0.2", "two rates at 4 dB"),
        ("ebn0,ber\n4,5,0,1", "more cells"),
        ("ebn0,ber\nfour,0.1", "line 2"),
        ("ebn0,ber\n", "no points"),
        ("ebn0,BER (%)\n4,0.9", "no plain BER"),
        ("ebn0,BER (x1e-3)\n4,0.9", "no plain BER"),
        ("ebn0,SER\n4,0.1", "no plain BER"),
        ("ebn0,PER\n4,0.1", "no column named ber"),
        ("ebn0   MAP   DFE\n2   0.01   0.1\n4       0.05", "line 3 has fewer cells"),
    ],
)
def test_unclear_published_points_are_refused(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_published(tmp_path / "p.csv", "ebn0", "ber")


def test_a_label_is_one_curve_however_its_accents_were_typed(tmp_path):
    (tmp_path / "p.csv").write_text("ebn0,ber,label\n1,0.1,\u015eahin\n2,0.01,S\u0327ahin", "utf-8")
    (curve,) = read_published(tmp_path / "p.csv", "ebn0", "ber")
    assert (curve.name, curve.x.tolist()) == ("\u015eahin", [1, 2])


def test_published_levels_move_to_the_figures_axis(tmp_path):
    (tmp_path / "theirs.csv").write_text("esn0_db,ber\n0,0.1\n1,0")
    (line,) = make_chart(made_up(), published=tmp_path / "theirs.csv").published
    assert (line.name, line.x.tolist(), line.y.tolist()) == ("theirs", [3], [0.1])
