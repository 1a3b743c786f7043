import io
import pickle
import struct
import sys

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from helpers import DATA

from jaxeq import Experiment, InputError, read_taps
from jaxeq.files.links.taps import read_responses
from jaxeq.simulation.experiment.grid import Grid

pytestmark = pytest.mark.quick

REAL = [0.8, -0.5, 0.3, 0.1]
COMPLEX = [0.8 + 0.1j, -0.5 - 0.2j, 0.3, 0.1j]
REFUSED = {"ambiguous.csv": "real,imag", "gap.csv": "line 1, column 2: the cell is empty"}


def read(tmp_path, content, name="taps.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_taps(tmp_path / name)


@pytest.mark.parametrize("name", ["first_row_text.csv", "struct.mat", "v73.mat", "taps.xlsx"])
def test_other_peoples_containers(name):
    assert read_taps(DATA / "inputs" / name).tolist() == REAL[:3]


@pytest.mark.parametrize("name", ["gain_db.csv", "gain_db_2col.csv"])
def test_gains_in_db_are_refused(name):
    with pytest.raises(InputError, match=r"dB, which has no sign or phase.*rayleigh"):
        read_taps(DATA / "inputs" / name)


@pytest.mark.parametrize(
    ("content", "expected", "message"),
    [
        ((DATA / "inputs/empty_cell.csv").read_bytes(), [0.8, 0.3], "line 3 is blank"),
        ((DATA / "inputs/series_noindex.csv").read_bytes(), [0, *REAL[:3]], "line 1.*pandas"),
        ('0.8\n-0.5\n""\n0.1', [0.8, -0.5, 0.1], "line 3 is blank"),
        ("tap\n\n-0.5\n0.3", [-0.5, 0.3], "line 2 is blank"),
        ("main = 0.8\n-0.5\n0.3", [-0.5, 0.3], "line 1.*skipped as a title"),
        ("tap\nabout 0.8\n-0.5\n0.3", [-0.5, 0.3], "line 2.*skipped as a title"),
        (",\n0,\n1,\n2,", [0, 1, 2], "the only column counts up"),
        ("Units: dB\ntap\n1\n-3", [1, -3], "line 1.*in dB"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_may_be_misread_gets_a_warning(tmp_path, content, expected, message):
    with pytest.warns(UserWarning, match=f"taps.csv: {message}"):
        assert read(tmp_path, content).tolist() == expected


@pytest.mark.parametrize("path", sorted((DATA / "taps").iterdir()), ids=lambda path: path.name)
def test_files_as_people_save_them(path):
    if path.name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[path.name]):
            read_taps(path)
    else:
        assert read_taps(path).tolist() == (COMPLEX if "complex" in path.name else REAL)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,8\n-0,5\n0,3\n0,1\n", REAL),
        ("0,8 -0,5 0,3 0,1", REAL),
        ('"0,8","-0,5","0,3","0,1"', REAL),
        ("sep=;\n0,8;-0,5;0,3;0,1;", REAL),
        ("0 0.8\n1 -0.5\n2 0.3\n3 0.1", REAL),
        ("0,1,2,3\n0.8,-0.5,0.3,0.1", REAL),
        (",0,1,2,3\n0,0.8,-0.5,0.3,0.1", REAL),
        ("h0,h1,h2,h3\n0.8,-0.5,0.3,0.1", REAL),
        ('"","x"\n"1",0.8\n"2",-0.5\n"3",0.3\n"4",0.1', REAL),
        ("5 GHz channel, room 2\n\n8e-1\n-.5\n+3D-1\n0.1 # last", REAL),
        ("h = np.array([0.8, -0.5,\n 0.3, 0.1])", REAL),
        ("% taps\nh = [0.8; -0.5; 0.3; 0.1]';", REAL),
        ("[[0.8], [-0.5], [0.3], [0.1]]", REAL),
        ("tap,note\n0.8,direct\n-0.5,\n0.3,wall\n0.1,", REAL),
        ("1,2,3,2,1", [1, 2, 3, 2, 1]),
        ("0\n0\n1\n", [0, 0, 1]),
        ("0.0\n0.8", [0, 0.8]),
        ("tap\n\n0.8\n\n-0.5\n\n0.3\n\n0.1\n\n", REAL),
        ("h(1) = 0.8;\nh(2) = -0.5;\nh(3) = 0.3;\nh(4) = 0.1;", REAL),
        ("Power line channel at 20 dB\nfs = 1000\n0.8\n-0.5\n0.3\n0.1", REAL),
        ("# real imag\n0.8 0.1\n-0.5 -0.2\n0.3 0\n0 0.1", COMPLEX),
        ("n,Q,I\n0,0.1,0.8\n1,-0.2,-0.5\n2,0,0.3\n3,0.1,0", COMPLEX),
        ("0.8 + 0.1i  -0.5 - 0.2i  0.3 + 0i  0 + 0.1i", COMPLEX),
        (str(np.array(COMPLEX)), COMPLEX),
        ("re,im\n0,1\n1,2\n2,3", [1j, 1 + 2j, 2 + 3j]),
    ],
)
def test_other_spellings(tmp_path, text, expected):
    assert read(tmp_path, text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line of numbers"),
        ("O.8\n-0.5", "not a finite number"),
        ("0.8\n(0.5)", "not a finite number"),
        (",0\n0,\n1,\n2,", "empty"),
        ("real,imag\n0.8,\n0.5,", "empty"),
        ("0.8x\n-0.5", "not a finite number"),
        ("nan\n-0.5", "not a finite number"),
        ("0.8\n#DIV/0!\n0.3", "not a finite number"),
        ("0.8\n-0.5\nTotal", "line 3"),
        ("0.8\n1e999", "infinity"),
        (b"0.8\n\x960.5", "UTF-8"),
        ("3,4\n1,2", "one number or two"),
        ("0,8,-0,5,0,3", "both separate"),
        ("0,8;0.5", "one mark"),
        ("1,234\t567", "thousands"),
        ("index,tap\n0,0.8\n1,\n2,0.3", "empty"),
        ("delay,gain\n0,0.8\n4,0.6", "count up"),
        ("index,gain (dB)\n0,0\n1,-3", "amplitudes"),
        ("gains_dB = [0 -1.5 -3];", "in dB"),
        ("# path gains in dB\n0 -1.5 -3", "in dB"),
        ("Tap power\n1\n0.5", "amplitudes"),
        ("h0 = 0.8\nh2 = 0.3", "count up"),
        ("! VNA\n# GHz S RI R 50\n1 0.1 0.2", "S-parameters are not taps"),
        ("mag,phase\n1,0.2\n0.5,1", "amplitudes"),
        ("a,b\n0.8,0.1\n0.5,0.2", "ambiguous"),
        ("x,0.8\n1,-0.5\n2,0.3\n3,0.1", "header"),
        ("h = [1 2 1]/4;", "formula"),
        ("h = [1+1i 2]';", "conjugate"),
        ("0.3 -0.1j", "split a complex"),
        ("0.1\n" * 4097, "1 to 4096"),
        (b"PK\x03\x04\0\0", "not a text file"),
        (b"1\n" * 2**20, "limit"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_nothing_is_silently_misread(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_random_tables_round_trip(tmp_path):
    random = np.random.default_rng(0)
    for _ in range(400):
        is_complex, indexed, titled, comma, blank = random.random(5) < 0.5
        taps = random.normal(size=(random.integers(3, 20), 2)).round(5) @ [1, 1j * is_complex]
        separator = random.choice(list(";\t" if comma else ";\t, "))
        rows = [["index"] * int(indexed) + (["real", "imag"] if is_complex else ["tap"])]
        for i, tap in enumerate(taps):
            cells = [f"{part:.5f}" for part in (tap.real, tap.imag)[: 1 + is_complex]]
            rows.append(
                [str(i)] * int(indexed) + [c.replace(".", "," if comma else ".") for c in cells]
            )
        lines = ["Messung im Büro"] * int(titled) + [separator.join(row) for row in rows]
        text = (str(random.choice(["\n", "\r\n", "\r"])) * int(1 + blank)).join(lines)
        data = text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
        np.testing.assert_allclose(read(tmp_path, data), taps, atol=1e-12, err_msg=text)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_random_text_gives_taps_or_a_clear_error(tmp_path):
    random, read_some = np.random.default_rng(1), 0
    pieces = [*'0112.,;-+ \t\n\n"[]()#eij', "0.5", "real", "imag", "index", "h="]
    for _ in range(3000):
        try:
            taps = read(tmp_path, "".join(random.choice(pieces, random.integers(1, 12))))
        except InputError:
            continue
        read_some += 1
        assert taps.ndim == 1 and np.isfinite(taps).all() and taps.any()
    assert read_some > 50


def test_binary_files(tmp_path):
    np.save(tmp_path / "h.npy", np.array(COMPLEX)[:, None])
    scipy.io.savemat(tmp_path / "h.mat", {"response": REAL, "rate": 1e6, "note": "text"})
    scipy.io.savemat(tmp_path / "named.mat", {"h": REAL, "t": [0, 1, 2, 3]})
    scipy.io.savemat(tmp_path / "two.mat", {"a": REAL, "b": REAL})
    np.save(tmp_path / "matrix.npy", np.ones((4, 2)))
    assert read_taps(tmp_path / "h.npy").tolist() == COMPLEX
    assert (
        read_taps(tmp_path / "h.mat").tolist() == read_taps(tmp_path / "named.mat").tolist() == REAL
    )
    for name, message in (("two.mat", "a, b"), ("matrix.npy", "vector"), ("none.npy", "no such")):
        with pytest.raises(InputError, match=message):
            read_taps(tmp_path / name)


def test_a_large_touchstone_file_is_named_for_what_it_is(tmp_path):
    with pytest.raises(InputError, match="S-parameters are not taps"):
        read(tmp_path, b"1 0 0\n" * 2**18, "backplane.s4p")


def test_a_name_picks_among_the_arrays_in_structs_and_cells(tmp_path):
    runs = np.array([(REAL, 1.0), (COMPLEX, 2.0)], [("h", "O"), ("fs", "O")])
    cell = np.array([np.array([1.0, 2.0]), "text"], object)
    scipy.io.savemat(tmp_path / "m.mat", {"runs": runs, "cell": cell}, do_compression=True)
    with pytest.raises(InputError, match=r"runs\(1\).h, runs\(2\).h.*as in m.mat:runs\(1\).h"):
        read_taps(tmp_path / "m.mat")
    assert read_taps(tmp_path / "m.mat:cell{1}").tolist() == [1, 2]
    (channel,) = Grid(Experiment(channels=f"{tmp_path}/m.mat:runs(2).h", normalize=False)).channels
    assert (channel.label, channel.model.taps.tolist()) == ("m.mat:runs(2).h", COMPLEX)


def test_matlabs_strings_and_their_workspace_are_passed_over(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def unnamed(kind, stored_as, data, count):
        shape = element(5, struct.pack("<ii", count, 1))
        return matrix(kind, shape, element(1, b""), element(stored_as, data))

    names = (element(1, text) for text in (b"label", b"MCOS", b"string"))
    string = matrix(17, *names, unnamed(13, 6, bytes(24), 6))
    file = io.BytesIO()
    scipy.io.savemat(file, {"response": REAL})
    content = file.getvalue() + string + unnamed(9, 2, bytes(40), 40)
    assert read(tmp_path, content, "m.mat").tolist() == REAL


def test_complex_taps_in_a_v73_struct(tmp_path):
    stored = np.array([[(z.real, z.imag)] for z in COMPLEX], [("real", "f8"), ("imag", "f8")])
    with h5py.File(tmp_path / "m.mat", "w", userblock_size=512) as file:
        file["ch/response"], file["ch/name"] = stored, np.array([[104], [105]], "u2")
        file["ch/name"].attrs["MATLAB_class"] = np.bytes_("char")
    content = b"MATLAB 7.3" + (tmp_path / "m.mat").read_bytes()[10:]
    assert read(tmp_path, content, "m.mat").tolist() == COMPLEX


def test_workbooks(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in [
        ("Room 2",),
        (),
        (None, "real", "imag"),
        *((None, z.real, z.imag) for z in COMPLEX),
    ]:
        book.active.append(row)
    book.create_sheet("sums").append([0.8, "=A1/2"])
    book.save(tmp_path / "b.xlsx")
    assert read_taps(tmp_path / "b.xlsx:Sheet").tolist() == COMPLEX
    for name, message in (("b.xlsx", "as in b.xlsx:Sheet"), ("b.xlsx:sums", "not a finite")):
        with pytest.raises(InputError, match=message):
            read_taps(tmp_path / name)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="pip install openpyxl"):
        read_taps(tmp_path / "b.xlsx")


def test_pickles_and_false_headers_are_refused(tmp_path):
    pickled, huge = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([0.8, None]), allow_pickle=True)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(huge, header)
    cases = {
        pickled.getvalue(): "pickled",
        pickle.dumps(REAL): "not a readable",
        huge.getvalue(): "too short",
    }
    for content, message in cases.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path, content, "taps.npy")


@pytest.mark.parametrize(
    ("header", "order"),
    [("h10,h2,h1", [2, 1, 0]), ("a,c,b", [0, 1, 2]), ("h-1,h0,h1", [0, 1, 2])],
)
def test_the_taps_of_many_responses_follow_the_numbers_in_their_names(tmp_path, header, order):
    (path := tmp_path / "many.csv").write_text(f"{header}\n0.5,0.25,0.75\n0.1,0.3,0.2\n")
    written = np.array([[0.5, 0.25, 0.75], [0.1, 0.3, 0.2]])
    np.testing.assert_array_equal(read_responses(path), written[:, order])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("h0,h1,snr\n0.5,0.2,21.3\n0.1,0.3,19.6\n", "'snr' is not named like the taps"),
        ("time_s,h0,h1\n0,0.5,0.2\n0.5,0.1,0.3\n", "'time_s' is not named like the taps"),
        ("radix=16;\n0012,0100\n0033,0010\n", "radix other than 10"),
    ],
)
def test_numbers_that_are_no_taps_are_refused_among_responses(tmp_path, text, message):
    (path := tmp_path / "many.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_responses(path)
