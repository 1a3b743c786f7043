"""A receiver's setting is declared once, and all that shows it follows from the declaration."""

import inspect
import json
import shutil
from pathlib import Path

import pytest
from helpers import SMALL_FLAGS, csv_rows, run_apart

import jaxeq
from jaxeq.receiver.receiver import settings_of
from jaxeq.receiver.settings import RECEIVER_SETTINGS, Saved

# All that it takes to add a setting, here a floor on the variance of EP's priors.
EDITS = {
    "receiver/settings.py": [
        (
            "RECEIVER_SETTINGS = {\n",
            '"floor": ReceiverSetting(real(0, 9), 0.0, Flag.NUMBERS, "V", "the least variance"),\n',
        )
    ],
    "receiver/receiver.py": [("        iterations: int = 30,\n", "floor: float | None = None,\n")],
    "receiver/s5_conversions/conversion.py": [
        (
            "    ep_rule: str = eqx.field(static=True)\n",
            "    floor: float = eqx.field(static=True)\n",
        ),
        ("settings: ClassVar[tuple[str, ...]] = (", '"floor", '),
        (
            "rule=self.ep_rule, message=message)\n",
            "        new = new._replace(variance=new.variance.clip(self.floor))\n",
        ),
    ],
}


def test_the_signature_names_the_declared_settings_and_they_read_back():
    arguments = inspect.signature(jaxeq.Receiver.__init__).parameters
    assert arguments.keys() - {"self", "link", "name"} == RECEIVER_SETTINGS.keys()
    given = {"pga_size": 2, "inner_iterations": 1, "clip": 4.0, "exact_sums": True, "csi_taps": 3}
    receiver = jaxeq.Receiver(jaxeq.Link(jaxeq.Uncoded(8)), **given)
    assert {key: settings_of(receiver)[key] for key in given} == given


def test_a_new_setting_must_bring_values_for_the_combinations():
    new = [each for each in RECEIVER_SETTINGS.values() if each.saved is Saved.UNLESS_DEFAULT]
    assert all(setting.tested for setting in new)


@pytest.mark.long
def test_a_setting_that_is_added_in_three_files_gets_its_flag_curves_and_saved_value(tmp_path):
    source = shutil.copytree(Path(jaxeq.__file__).parent, tmp_path / "jaxeq")
    for name, insertions in EDITS.items():
        text = (source / name).read_text("utf-8")
        for anchor, addition in insertions:
            assert text.count(anchor) == 1
            text = text.replace(anchor, anchor + addition)
        (source / name).write_text(text, "utf-8")
    link = (*SMALL_FLAGS, "--receivers", "bp-ep", "--ebn0", 5, "--frames", 32)

    run_apart("sweep", *link, "--floor", 0, 5, "--workers", 1, "--out", "grid", cwd=tmp_path)
    errors = {row["curve"]: row["bit_errors"] for row in csv_rows(tmp_path / "grid/results.csv")}
    assert errors.keys() == {"bp-ep, floor=0", "bp-ep, floor=5"} and len({*errors.values()}) == 2
    assert "floor" in run_apart("sweep", "--floor", 10, cwd=tmp_path, status=2)[1]

    run_apart("tune", *link, "--floor", 5, "--steps", 1, "--out", "tuned", cwd=tmp_path)
    assert json.loads((tmp_path / "tuned/params.json").read_text())["settings"]["floor"] == 5
    run_apart("sweep", "--params", "tuned", *link[-4:], "--out", "again", cwd=tmp_path)
    (curve,) = json.loads((tmp_path / "again/experiment.json").read_text())["curves"].values()
    assert curve["floor"] == 5
