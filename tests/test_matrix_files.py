import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxeq import InputError, read_parity_check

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
