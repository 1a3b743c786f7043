import jax
import numpy as np
import pytest
from helpers import DATA, ROOT, run, small

from jaxeq import Experiment, InputError, run_sweep
from jaxeq.simulation.experiment.grid import Grid


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("3:0.5:4", (3, 3.5, 4)),
        ("-2:0", (-2, -1, 0)),
        ("0:0.1:0.3", (0, 0.1, 0.2, 0.3)),
        ("7:-2:3", (3, 5, 7)),
        (["-1,4", 2, "2"], (-1, 2, 4)),
        (np.arange(2), (0, 1)),
    ],
)
def test_ebn0(given, values):
    assert Experiment(ebn0=given).ebn0 == values


def test_taps_typed_with_spaces_are_one_channel():
    assert Experiment(channels=["0.8", "-0.5"]).channels == ("0.8,-0.5",)


def test_random_ranges_match_counting():
    random = np.random.default_rng(0)
    for start, step, count in random.integers([-50, 1, 2], [50, 20, 30], (300, 3)).tolist():
        tenths = [start + step * i for i in range(count)]
        text = f"{start / 10}:{step / 10}:{tenths[-1] / 10}"
        assert Experiment(ebn0=text).ebn0 == tuple(value / 10 for value in tenths)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ebn0": "3:7:0.5"}, "write 3:0.5:7"),
        ({"ebn0": "0:10:2"}, "write 0:2:10"),
        ({"ebn0": "0:1e-9:5"}, "1 to 10000"),
        ({"ebn0": "nan"}, "give numbers"),
        ({"ebn0": []}, "empty"),
        ({"channels": "proakis_d"}, "did you mean"),
        ({"channels": "0,0"}, "all zero"),
        ({"channels": "1,nan"}, "NaN"),
        ({"channels": "rayleigh"}, "rayleigh:L"),
        ({"channels": "missing.csv"}, "no such file"),
        ({"code": "23,38"}, "octal"),
        ({"code": [23, 35]}, "either base"),
        ({"code": "ldpc:96,3,6"}, "48 information bits"),
        ({"code": "none", "termination": "none"}, "goes with generators"),
        ({"rho": 1}, r"\[0, 1\)"),
        ({"rho": 0.5, "pga_size": 3}, "not both"),
        ({"frames": 10, "max_frames": 10}, "not both"),
        ({"frames": 0}, "whole number"),
        ({"seed": True}, "whole number"),
        ({"early_stop": "no"}, "true or false"),
        ({"damping": [[0.1, 0.2]]}, "each of 4"),
        ({"receivers": "map", "channels": "rayleigh:20"}, "trellis states"),
        ({"receivers": "bp-pga", "modulation": "64qam", "pga_size": 5}, "at most 4"),
        ({"ebn0": "0:0.01:50", "damping": [0, 0.1, 0.2]}, "grid has"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        run_sweep(small(**settings), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_lists_make_a_grid_over_the_receivers_that_they_apply_to():
    grid = Grid(small(channels=["proakis_b", [1, 0.5j]], pga_size=[1, 3], damping=[0, 0.5]))
    names = [curve.labels["curve"] for curve in grid.curves(("bp-ep", "bp-pga", "map"))]
    assert len(names) == 2 * (2 + 4 + 1)
    assert "bp-pga, M=3, damping=0.5" in names


def test_defaults_fit_the_link():
    curves = Grid(small(channels="rayleigh:4", modulation=["bpsk", "64qam", "256qam"])).curves(None)
    labels = [curve.labels for curve in curves]
    ours = [(c["pga_size"], c["damping"]) for c in labels if c["receiver"] == "bp-ep-pga"]
    assert ours == [(3, "0"), (2, "0.3"), (1, "0.3")]
    assert [c["modulation"] for c in labels if c["receiver"] == "map"] == ["bpsk"]


def test_files_are_relative_and_flags_override_them(tmp_path):
    (tmp_path / "h.txt").write_text("1\n0.5\n")
    text = 'version = 1\r\nchannels = "h.txt" # Büro\r\npga-size = 5\r\nmax_frames = 1e3\r\n'
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (tmp_path / "e.toml").write_bytes(text.encode(encoding))
        e = Experiment.from_file(tmp_path / "e.toml")
        assert (e.channels, e.pga_size, e.max_frames) == ((tmp_path / "h.txt",), (5,), 1000)
    e = Experiment.from_file(tmp_path / "e.toml", rho=0.3, frames=5)
    assert (e.rho, e.pga_size, e.frames, e.max_frames) == ((0.3,), None, 5, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("recievers = []", "did you mean 'receivers'"),
        ("version = 2", "upgrade"),
        ("damping = 0,3", "line 1"),
        ("iterations = 'many'", "e.toml: iterations"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "e.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Experiment.from_file(tmp_path / "e.toml")


def test_any_value_under_any_key_is_accepted_or_clearly_refused(tmp_path):
    values = [
        '""',
        '"x"',
        "-1",
        "nan",
        "inf",
        "true",
        "[]",
        "[[]]",
        '[1, "a"]',
        "{a = 1}",
        "1979-05-27",
    ]
    refused = 0
    for key in Experiment.__dataclass_fields__:
        for value in values:
            (tmp_path / "e.toml").write_text(f"{key} = {value}")
            try:
                grid = Grid(Experiment.from_file(tmp_path / "e.toml"))
                assert grid.curves(grid.experiment.receivers)
            except InputError:
                refused += 1
    assert refused > 200


@pytest.mark.parametrize(
    "path",
    [*sorted(ROOT.glob("sweeps/*.toml")), DATA / "version1/sweep.toml"],
    ids=lambda path: path.name,
)
def test_the_shipped_experiments_load(path):
    grid = Grid(Experiment.from_file(path))
    assert grid.curves(grid.experiment.receivers)


@pytest.mark.parametrize("text", ["1,5/7", "(1, 5/7)"])
def test_a_recursive_code_as_papers_write_it(tmp_path, text):
    (tmp_path / "e.toml").write_text(f'code = "{text}"')
    assert Experiment.from_file(tmp_path / "e.toml").code == "rsc:7,5"


@pytest.mark.parametrize(
    "flags",
    [
        "--frames 10 20",
        "--frames 10,20",
        "--workers 1 2",
    ],
)
def test_a_flag_that_takes_one_value_says_so(tmp_path, flags):
    assert "takes one value" in run("sweep", *flags.split(), cwd=tmp_path, status=2)[1]
    error = run("sweep", "--iterations", 1, "missing.toml", cwd=tmp_path, status=2)[1]
    assert "missing.toml: there is no such file" in error


def test_a_stated_limit_is_itself_allowed(tmp_path):
    assert Experiment(ebn0=[-200, 200], csi_error=100).ebn0 == (-200, 200)
    flags = "missing.npy", "--sent", "prbs7", "--sps", 1024
    assert "no such file" in run("equalize", *flags, cwd=tmp_path, status=2)[1]


def test_measured_responses_are_drawn_alike_and_scaled_as_asked(tmp_path):
    responses = np.array([[3.0, 0], [0, 1], [1, 1], [2, -2]])
    np.savetxt(tmp_path / "many.csv", responses, delimiter=",")
    (tmp_path / "e.toml").write_text('channels = ["measured:many.csv", "measured:many.csv:unit"]')
    norms = np.linalg.norm(responses, axis=1, keepdims=True)
    keys = jax.random.split(jax.random.key(0), 4000)
    channels = Grid(Experiment.from_file(tmp_path / "e.toml")).channels
    for channel, scale in zip(channels, (np.mean(norms**2) ** 0.5, norms), strict=True):
        drawn = jax.vmap(channel.model.taps.model.draw)(keys)
        shares = np.isclose(drawn[:, None], responses / scale).all(2).mean(0)
        assert abs(shares - 1 / 4).max() < 4 * np.sqrt(3 / 16 / len(keys))
    with pytest.raises(InputError, match="measured:FILE"):
        Grid(Experiment(channels=tmp_path / "many.csv"))
    np.save(
        tmp_path / "columns.npy",
        np.random.default_rng(0).normal(size=(200, 32)).T * 0.8 ** np.arange(32)[:, None],
    )
    with pytest.warns(UserWarning, match="transposed"):
        Grid(Experiment(channels=f"measured:{tmp_path}/columns.npy"))
