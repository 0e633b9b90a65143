"""The laws of an outcome's own noise, each a subclass of `ErrorLaw`.

`ERROR_LAWS` maps each value of the option ``tails``, such as ``"t"``, to its law, and
`SKEWED_LAWS` to that law's skewed form.

An outcome's *own noise* is the part of its error that selection's error does not explain.
"""

from spsel.families.error_laws.base import ErrorLaw, Noise, StandardNoise
from spsel.families.error_laws.normal import Normal
from spsel.families.error_laws.skewed import SkewNormal, SkewT
from spsel.families.error_laws.student import StudentT

ERROR_LAWS: dict[str, ErrorLaw] = {law.name: law for law in (Normal(), StudentT())}
SKEWED_LAWS: dict[str, ErrorLaw] = {law.name: law for law in (SkewNormal(), SkewT())}

__all__ = ["ERROR_LAWS", "SKEWED_LAWS", "ErrorLaw", "Noise", "Normal", "StandardNoise", "StudentT"]
