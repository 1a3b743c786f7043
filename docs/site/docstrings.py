"""A Griffe extension, for what reading the source without running it would get wrong."""

import dataclasses
import re
from typing import Any

import griffe

from jaxeq.simulation.experiment.settings import Experiment


class Docstrings(griffe.Extension):
    def on_module_instance(self, *, mod: griffe.Module, **_: Any) -> None:
        """Under this import Griffe leaves strings alone. It would parse the shape "k *batch"."""
        mod.set_member("annotations", griffe.Alias("annotations", "__future__.annotations"))

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Experiment's arguments are described on import, and its fields are made by a helper."""
        experiment = pkg["simulation.experiment.settings.Experiment"]
        # Brackets, as in rayleigh:L[:exp[:DB]], would be read as cross-references.
        text = re.sub(r"([\[\]])", r"\\\1", Experiment.__doc__ or "")
        experiment.docstring = griffe.Docstring(text, parent=experiment, parser="google")
        arguments = (
            griffe.Parameter(
                field.name,
                annotation=getattr(experiment.members.get(field.name), "annotation", "Any"),
                kind=griffe.ParameterKind.keyword_only,
                default=repr(field.default),
            )
            for field in dataclasses.fields(Experiment)
        )
        parameters = griffe.Parameters(griffe.Parameter("self"), *arguments)
        experiment.set_member("__init__", griffe.Function("__init__", parameters=parameters))
