import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import DATA

from jaxeq import InputError, read_code, read_parity_check

pytestmark = pytest.mark.quick

MATRIX = np.array([[1, 0, 1, 0, 0, 0], [0, 1, 0, 1, 1, 0], [0, 0, 1, 1, 0, 1]])


def alist(matrix, padded=False, separator=" "):
    sides = [[np.flatnonzero(line) + 1 for line in side] for side in (matrix.T, matrix)]
    weights = [[len(line) for line in side] for side in sides]
    lines = [matrix.shape[::-1], [max(w) for w in weights], *weights]
    for side, weight in zip(sides, weights):
        lines += [[*line, *[0] * (max(weight) - len(line)) * padded] for line in side]
    return [separator.join(map(str, line)) for line in lines]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "code.alist").write_bytes(text.encode(encoding))
    return read_parity_check(tmp_path / "code.alist").toarray()


@pytest.mark.filterwarnings("ignore:.*generator matrix")
def test_random_matrices_in_random_dialects(tmp_path):
    random = np.random.default_rng(0)
    for _ in range(200):
        matrix = random.random((random.integers(2, 8), random.integers(8, 15))) < 0.3
        matrix[0, 0] = True
        lines = alist(matrix, random.random() < 0.5, random.choice([" ", "\t", "  "]))
        for extra in random.choice(["# 12 comment", "", "% note"], 3):
            lines.insert(random.integers(len(lines)), extra)
        ending = random.choice(["\n", " \n", "\r\n"])
        text = ending.join(lines) + random.choice(["", ending])
        encoding = random.choice(["utf-8", "utf-8-sig", "utf-16"])
        np.testing.assert_array_equal(read(tmp_path, text, encoding), matrix)


def test_a_changed_index_or_a_cut_never_passes(tmp_path):
    lines = alist(MATRIX)
    for line in range(4, len(lines)):
        with pytest.raises(InputError, match=f"line {line}: .*truncated"):
            read(tmp_path, "\n".join(lines[:line]))
        first, *rest = lines[line].split()
        for wrong in set("123456789x") - {first}:
            changed = [*lines[:line], " ".join([wrong, *rest]), *lines[line + 1 :]]
            with pytest.raises(InputError, match=rf"line {line + 1}\b"):
                read(tmp_path, "\n".join(changed))


def test_surplus_and_oversize_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 14: more numbers"):
        read(tmp_path, "\n".join([*alist(MATRIX), "1"]))
    with pytest.raises(InputError, match="65536"):
        read(tmp_path, "1000000000 500000000\n3 6\n")


@pytest.mark.parametrize("kind", [float, bool])
def test_dense_and_sparse_binary_files(tmp_path, kind):
    dense = MATRIX.astype(kind)
    sparse = scipy.sparse.csc_array(dense)
    scipy.io.savemat(tmp_path / "dense.mat", {"H": dense, "G": np.eye(3)})
    scipy.io.savemat(tmp_path / "sparse.mat", {"checks": sparse}, do_compression=True)
    np.savez(tmp_path / "dense.npz", dense)
    scipy.sparse.save_npz(tmp_path / "sparse.npz", sparse)
    assert len(list(tmp_path.iterdir())) == 4
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_parity_check(path).toarray(), MATRIX)


def test_a_sparse_file_with_a_bad_index_is_refused(tmp_path):
    arrays = {"data": [1], "indices": [10**6], "indptr": [0, 1], "shape": [1, 4], "format": "csr"}
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(InputError, match="not a readable"):
        read_parity_check(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    "text",
    [
        (DATA / "inputs" / "H.csv").read_text(),
        "101000\n010110\n001101",
        "H = [1 0 1 0 0 0; 0 1 0 1 1 0; 0 0 1 1 0 1];",
        "Checks\n1;0;1;0;0;0\n\n0;1;0;1;1;0\n0;0;1;1;0;1",
        str(MATRIX * 1.0),
        str(MATRIX.tolist()),
        "\n".join(" ".join(f"{bit:.18e}" for bit in row) for row in MATRIX),
        ",0,1,2,3,4,5\n0,1,0,1,0,0,0\n1,0,1,0,1,1,0\n2,0,0,1,1,0,1",
    ],
    ids=lambda text: repr(text)[:16],
)
def test_plain_tables(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text), MATRIX)


@pytest.mark.parametrize(
    "text", ["NaN,0,1\n0,1,1", "1,0,1\n0,1", "1,0,1\n0,2,1", "1,0,1\n0,,1", "1,,1\n0,,1"]
)
def test_a_table_with_a_gap_or_another_digit_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="each 0 or 1"):
        read(tmp_path, text)


def test_a_quasi_cyclic_file_gives_its_shifts_and_its_puncturing(tmp_path):
    shifts, path = np.array([[1, -1, 0, 4], [2, 3, -1, 0]]), tmp_path / "code.qc"
    expected = np.block([[np.roll(np.eye(5), s, 1) * (s >= 0) for s in row] for row in shifts])
    path.write_text("4 2 5\n\n1 -1 0 4\n2 3 -1 0\n")
    np.testing.assert_array_equal(read_parity_check(path).toarray(), expected)
    whole = read_code(path).encode(np.eye(10))
    path.write_text(path.read_text() + "\n1 1 0 1")
    np.testing.assert_array_equal(
        read_code(path).encode(np.eye(10)), np.delete(whole, range(10, 15), 0)
    )
    with pytest.warns(UserWarning, match="5 bits are not sent"):
        read_parity_check(path)
    for text, message in (("4 2 5\n1 -1 0 5\n2 3 -1 0", "line 2"), ("4 2 5\n1 -1 0 4", "1 follow")):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_code(path)


def test_a_generator_matrix_gets_a_warning(tmp_path):
    generator = np.hstack([np.eye(8, dtype=int), np.random.default_rng(0).integers(2, size=(8, 6))])
    with pytest.warns(UserWarning, match="looks like a generator matrix"):
        read(tmp_path, "\n".join(alist(generator)))


def test_a_sparse_matrix_in_a_v73_file(tmp_path):
    sparse = scipy.sparse.csc_array(MATRIX * 1.0)
    with h5py.File(tmp_path / "m.mat", "w", userblock_size=512) as file:
        file["H/data"] = sparse.data
        file["H/ir"], file["H/jc"] = sparse.indices.astype("u8"), sparse.indptr.astype("u8")
        file["H"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(3))
        file["dense"] = MATRIX.T
    (tmp_path / "m.mat").write_bytes(b"MATLAB 7.3" + (tmp_path / "m.mat").read_bytes()[10:])
    for name in ("m.mat", "m.mat:dense"):
        np.testing.assert_array_equal(read_parity_check(tmp_path / name).toarray(), MATRIX)
