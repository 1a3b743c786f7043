import jax
import numpy as np
import oracles
import pytest
from helpers import vectors

from jaxeq import ConvolutionalCode, InputError, LDPCCode, Punctured, Uncoded, regular_parity_check
from jaxeq.link.codes import convolutional
from jaxeq.link.codes.systematic_encoder import systematic_encoder
from jaxeq.simulation.experiment.fingerprints import code_fingerprint


def word(text):
    return [int(bit) for bit in text.replace(" ", "")]


def matrix(*rows):
    return np.array([word(row) for row in rows])


@pytest.mark.parametrize(
    "case", vectors("convolutional.json"), ids=lambda c: str(c["generators_octal"])
)
def test_outside_vectors(case):
    code = ConvolutionalCode(case["generators_octal"], len(case["info_bits"]))
    np.testing.assert_array_equal(code.encode(case["info_bits"]), case["codeword"])
    decoded = code.decode(case["channel_llr"])
    np.testing.assert_allclose(decoded.extrinsic, case["coded_extrinsic"], atol=1e-4)
    np.testing.assert_allclose(decoded.llr, case["info_llr"], atol=1e-4)


@pytest.mark.parametrize(
    "code",
    [
        ConvolutionalCode("5,7", 6),
        ConvolutionalCode("1,1,1", 4),
        ConvolutionalCode("13,15,17,11", 6),
        ConvolutionalCode("23,33", 7, recursive=True),
        ConvolutionalCode("5,7", 6, termination="none"),
        ConvolutionalCode("13,14", 8, termination="tail-biting"),
        ConvolutionalCode("7,5", 7, recursive=True, termination="tail-biting"),
        Punctured(ConvolutionalCode("5,7", 8), "101/110"),
        LDPCCode(matrix("1110000", "0011100", "0000111")),  # a tree, so sum-product is exact
        Uncoded(4),
    ],
    ids=lambda code: f"{type(code).__name__}-{code.n}",
)
def test_decoders_match_enumeration(x64, code):
    messages = oracles.all_messages(code.k)
    codewords = np.asarray(code.encode(messages.T)).T
    llr = np.random.default_rng(0).normal(size=code.n)
    extrinsic, posterior = oracles.decode_by_enumeration(codewords, messages, llr)
    decoded = code.decode(llr)
    np.testing.assert_allclose(decoded.extrinsic, extrinsic, atol=1e-5)
    np.testing.assert_allclose(decoded.llr, posterior, atol=1e-5)


@pytest.mark.parametrize(
    "code",
    [
        ConvolutionalCode("171,133", 100),
        ConvolutionalCode("13,15", 100, recursive=True),
        Punctured(ConvolutionalCode("5,7", 100), "101/110"),
        LDPCCode(regular_parity_check(120)),
        Punctured(LDPCCode(regular_parity_check(120)), "1111111110"),
    ],
    ids=lambda code: f"{type(code).__name__}-{code.n}",
)
def test_certain_input_decodes_and_nonsense_stays_finite(code):
    random = np.random.default_rng(1)
    bits = random.integers(2, size=(code.k, 3))
    decoded = code.decode(np.where(code.encode(bits) == 0, np.inf, -np.inf))
    np.testing.assert_array_equal(decoded.llr < 0, bits)
    nonsense = code.decode(random.choice([np.inf, -np.inf], (code.n, 3)))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((decoded, nonsense)))


def test_generator_conventions():
    assert ConvolutionalCode("17,15", 4).encode(word("1000"))[:8].tolist() == word("11 11 10 11")
    assert ConvolutionalCode("171,133", 1).encode([1]).tolist() == word("11 10 11 11 00 01 11")
    assert ConvolutionalCode("171,133", 7).n == 26


def test_recursive_code_is_systematic_with_feedback_first():
    coded = np.asarray(ConvolutionalCode("7,5", 9, recursive=True).encode(word("100000000")))
    assert coded[:18:2].tolist() == word("100000000")
    assert coded[1:18:2].tolist() == word("111011011")  # (1 + D²)/(1 + D + D²)


def test_terminations():
    bits = word("00100111")
    biting, cut = (ConvolutionalCode("13,14", 8, termination=t) for t in ("tail-biting", "none"))
    assert biting.encode(bits).tolist() == word("0100010110011000")
    assert cut.encode(bits).tolist() == ConvolutionalCode("13,14", 8).encode(bits)[:16].tolist()


def test_a_recursive_tail_biting_code_is_systematic_and_cyclic():
    code = ConvolutionalCode("13,15", 9, recursive=True, termination="tail-biting")
    messages = oracles.all_messages(9).T
    coded = np.asarray(code.encode(messages))
    np.testing.assert_array_equal(coded[::2], messages)
    np.testing.assert_array_equal(code.encode(np.roll(messages, 1, 0)), np.roll(coded, 2, 0))


def test_a_long_tail_biting_frame_decodes_like_the_exact_sum(x64, monkeypatch):
    code, random = (
        ConvolutionalCode("23,35", 300, termination="tail-biting"),
        np.random.default_rng(0),
    )
    llr = 4 * (1 - 2 * code.encode(random.integers(2, size=(300, 8))))
    llr += np.sqrt(8) * random.normal(size=llr.shape)
    wrapped = code.decode_lanes(llr)
    monkeypatch.setattr(convolutional, "_EXACT_STEPS", 10**6)
    np.testing.assert_allclose(wrapped.extrinsic, code.decode_lanes(llr).extrinsic, atol=1e-3)


@pytest.mark.parametrize(
    ("generators", "message"),
    [("111,101", "64 states.*write 7,5"), ("54,60", "write 13,14"), ("6,5", "catastrophic")],
)
def test_doubtful_generators_get_a_warning(generators, message):
    with pytest.warns(UserWarning, match=message) as caught:
        ConvolutionalCode(generators, 8)
    assert caught[0].filename == __file__


def test_puncturing_shortens():
    mother = ConvolutionalCode("5,7", 100)
    code, bits = Punctured(mother, "101/110"), np.arange(100) % 3 % 2
    assert code.n == 136
    np.testing.assert_array_equal(
        code.encode(bits)[:4], mother.encode(bits)[np.array([0, 1, 3, 4])]
    )


@pytest.mark.parametrize(
    ("rows", "k"), [(("110100", "011010", "101110"), 4), (("1100", "0011"), 2)]
)
def test_awkward_parity_check_matrices(rows, k):
    code = LDPCCode(matrix(*rows))
    assert code.k == k
    messages = oracles.all_messages(k).T
    coded = np.asarray(code.encode(messages))
    assert not (matrix(*rows) @ coded % 2).any()
    np.testing.assert_array_equal(code.decode(4.0 - 8 * coded).llr < 0, messages)


@pytest.mark.parametrize("seed", range(4))
def test_random_matrices_encode_every_codeword(seed):
    checks = np.random.default_rng(seed).integers(2, size=(6, 10))
    checks[5] = checks[0] ^ checks[1]
    code = LDPCCode(checks)
    words = oracles.all_messages(10)
    expected = {tuple(w) for w in words[~(words @ checks.T % 2).any(1)].tolist()}
    assert {tuple(w) for w in code.encode(oracles.all_messages(code.k).T).T.tolist()} == expected


def test_the_message_stands_where_elimination_from_the_right_leaves_it():
    random = np.random.default_rng(0)
    for _ in range(60):
        size = random.integers(2, 50)
        checks = random.random((size, size + random.integers(40))) < random.uniform(0.02, 0.3)
        encoder = systematic_encoder(
            [np.flatnonzero(row).tolist() for row in checks], checks.shape[1]
        )
        assert encoder.free.tolist() == oracles.free_positions(checks)


def test_an_ldpc_code_keeps_the_codewords_of_the_first_release():
    assert code_fingerprint(LDPCCode(regular_parity_check(4096))) == "fe669f614e0835cd"


@pytest.mark.parametrize(("n", "column", "row"), [(96, 3, 6), (400, 4, 8), (4096, 3, 6)])
def test_regular_construction(n, column, row):
    checks = regular_parity_check(n, column, row).astype(int)
    assert set(checks.sum(0)) == {column} and set(checks.sum(1)) == {row}
    assert np.triu((checks @ checks.T).toarray(), 1).max() == 1  # no two checks share two bits
    assert (checks != regular_parity_check(n, column, row)).nnz == 0
    assert (checks != regular_parity_check(n, column, row, seed=1)).nnz > 0


def test_ldpc_corrects_errors_and_counts_failed_checks():
    checks = regular_parity_check(1000)
    code, random = LDPCCode(checks), np.random.default_rng(2)
    bits = random.integers(2, size=(code.k, 2))
    variance = np.array([0.45, 2.0])
    llr = 2 * (1 - 2 * code.encode(bits) + random.normal(size=(1000, 2)) * variance**0.5) / variance
    decoded = code.decode(llr)
    np.testing.assert_array_equal(decoded.llr[:, 0] < 0, bits[:, 0])
    decisions = np.asarray(llr + decoded.extrinsic < 0, int)
    np.testing.assert_array_equal(decoded.failed_checks, (checks @ decisions % 2).sum(0))
    assert decoded.failed_checks[1] > 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ConvolutionalCode("23,38", 8), "octal"),
        (lambda: ConvolutionalCode("0,7", 8), "nonzero"),
        (lambda: ConvolutionalCode((23, 35), 8), "either base"),
        (lambda: ConvolutionalCode(23, 8), "either base"),
        (lambda: ConvolutionalCode("7777,5", 8), "trellis states"),
        (lambda: ConvolutionalCode("10011,11101", 8), "binary, write 23,35"),
        (lambda: ConvolutionalCode("5,7", 8, termination="tail"), "tail-biting"),
        (lambda: ConvolutionalCode("7,5", 9, recursive=True, termination="tail-biting"), "bite"),
        (lambda: ConvolutionalCode("3,7", 8, recursive=True), "feedback"),
        (lambda: ConvolutionalCode("5,7", 10**9), "info_bits"),
        (lambda: Punctured(ConvolutionalCode("5,7", 8), "10/1"), "equal rows"),
        (lambda: Punctured(ConvolutionalCode("5,7", 8), "1/1/1"), "needs 2"),
        (lambda: Punctured(ConvolutionalCode("5,7", 80), "100/100"), "keep more"),
        (lambda: LDPCCode(np.eye(4)), "no information bits"),
        (lambda: LDPCCode([[1, 2, 0]]), "only 0 and 1"),
        (lambda: LDPCCode(np.ones((2, 200))), "too dense"),
        (lambda: regular_parity_check(12), "4-cycles"),
        (lambda: regular_parity_check(101), "divide"),
        (lambda: Uncoded(3).decode([0, 1, 1]), "hard bits"),
        (lambda: Uncoded(3).encode([0, 1, 2]), "0 or 1"),
        (lambda: Uncoded(3).encode([0, 1]), "first axis"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
