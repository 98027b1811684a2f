"""Quantities such as "50 ms", as plain numbers in a problem's units. Pint is imported on first use."""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from kantoropt.errors import InputError, suggestion
from kantoropt.model import checks


class Dimension(NamedTuple):
    name: str
    powers: dict[str, int]
    example: str


LENGTH = Dimension("a length", {"length": 1}, "30 nm")
AREA = Dimension("a length squared", {"length": 2}, "900 nm^2")
TIME = Dimension("a time", {"time": 1}, "50 ms")
DIFFUSIVITY = Dimension("a length squared per time", {"length": 2, "time": -1}, "0.17 um^2/s")
ENERGY = Dimension("an energy", {"energy": 1}, "4.1 pN nm")

# A coordinate may also be an angle, or be counted in pixels.
_REFERENCES = {"length": ("nm", "degree", "pixel", "au"), "time": ("s",), "energy": ("pN nm", "kJ/mol")}
_THERMAL = ("kT", "kBT", "k_BT", "k_B T", "kB T")
_BOLTZMANN = 1.380649e-23
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_POWER = re.compile(r"(?:\^|\*\*)\s*(?:-?\d|\(-?\d\))(?!\s*(?:[\d.^]|\*\*))")
# Pint's px is 1/96 inch, and its au the distance to the Sun. In a laboratory neither has a known size.
_SIZELESS = {re.compile(r"\b(?:px|pix|css_pixel)\b"): "pixel", re.compile(r"\bau\b"): "arbitrary_unit"}
_NAMES_ONLY = re.compile(r"(?:[^\W\d]|[ */()°·⁻])+")


class Units:
    """The units of bare numbers, and the thermal energy kT = k_B T in them.

    Parameters
    ----------
    names : mapping or None
        The units of "length", "time" and "energy", as Pint calls them. The energy may also be "kT".
    kT, temperature : float, str or Pint quantity, optional
        At most one of the two. With neither, kT is 1.

    Examples
    --------
    >>> units = Units({"time": "ms", "energy": "pN nm"}, temperature="300 K")
    >>> round(units.kT, 3), units.number("2 s", TIME, "duration")
    (4.142, 2000.0)
    """

    def __init__(
        self,
        names: Mapping[str, str] | None,
        kT: float | str | None = None,
        temperature: float | str | None = None,
    ) -> None:
        self.names = _checked_names(names)
        if kT is not None and temperature is not None:
            raise InputError("Give kT or temperature, not both.")
        self.kT = 1.0
        self.has_kT = kT is not None or temperature is not None
        self._thermal_joules = None if temperature is None else _BOLTZMANN * self._kelvin(temperature)
        if self.names.get("energy") in _THERMAL:
            if kT is not None and self.number(kT, ENERGY, "kT") != 1:
                raise InputError("kT must be 1 or left out, because units.energy is kT itself.")
        elif temperature is not None:
            self.kT = float(self.number(f"{self._thermal_joules!r} J", ENERGY, "temperature"))
        elif kT is not None:
            if isinstance(kT, str) and _split(kT, "kT", ENERGY.example)[1] in _THERMAL:
                raise InputError(
                    f'kT is {kT!r:.60}, which does not say how large kT is. Write such as "4.1 pN nm", '
                    'or give the temperature. For energies in units of kT, write energy = "kT" under [units].'
                )
            self.kT = float(checks.positive(self.number(kT, ENERGY, "kT"), "kT"))
        elif "energy" in self.names:
            raise InputError(
                f"units.energy is {self.names['energy']!r}, so the problem needs its temperature, as in "
                'temperature = "300 K", or its kT. For energies in units of kT, write energy = "kT".'
            )

    @property
    def in_degrees(self) -> bool:
        name = self.names.get("length")
        return name is not None and _ratio(_unit(name, "units.length"), _unit("degree", "units.length")) == 1

    def number(self, value: Any, dimension: Dimension, key: str) -> Any:
        """The value, with each string or Pint quantity in it turned into a number."""
        if isinstance(value, list | tuple):
            return [self.number(item, dimension, key) for item in value]
        if not isinstance(value, str) and not checks.has_units(value):
            return value
        size, unit = _split(value, key, dimension.example)
        if dimension is ENERGY and unit in _THERMAL:
            return size * self.kT
        for base in dimension.powers:
            if base not in self.names:
                raise InputError(
                    f"{key} is {value!r:.60}, so units.{base} must say which unit the results are in, "
                    f'as in {base} = "{_REFERENCES[base][0]}" under [units].'
                )
        wanted = 1.0
        for base, power in dimension.powers.items():
            wanted = wanted * self._base(base, key) ** power
        ratio = _ratio(_unit(unit, key), wanted)
        if ratio is None:
            bases = " and ".join(self.names[base] for base in dimension.powers)
            raise InputError(
                f'{key} must be {dimension.name}, such as "{dimension.example}". '
                f"{value!r:.60} has the wrong dimension to be written in {bases}."
            )
        return size * ratio

    def factor(self, unit: str, dimension: Dimension, key: str) -> float | None:
        """How many of the problem's units make one of a file's. None if the problem names none."""
        (base,) = dimension.powers
        if base not in self.names and not (dimension is ENERGY and unit in _THERMAL):
            return None
        if unit == self.names.get(base):  # so Pint need not load
            return 1.0
        if dimension is LENGTH and _ratio(_unit(unit, key), self._base(base, key)) is None:
            raise InputError(
                f"{key} is in {unit}, which cannot be turned into units.length, {self.names[base]}. "
                "Convert the file, or name its unit, or leave units.length out."
            )
        return float(self.number(f"1 {unit}", dimension, f"{key}, in {unit},"))

    def _base(self, base: str, key: str) -> Any:
        if self.names[base] not in _THERMAL:
            return _unit(self.names[base], f"units.{base}")
        if self._thermal_joules is None:
            raise InputError(f"{key} can be turned into units of kT only if the temperature is given.")
        return self._thermal_joules * _unit("J", key)

    def _kelvin(self, temperature: Any) -> float:
        if "energy" not in self.names:
            raise InputError(
                'temperature needs units.energy, as in energy = "kJ/mol" under [units]. Or give kT.'
            )
        if isinstance(temperature, str) or checks.has_units(temperature):
            size, unit = _split(temperature, "temperature", "300 K")
            scale = _unit(unit, "temperature")
            if not scale.check("[temperature]"):
                raise InputError(
                    f'temperature must be such as "300 K" or "25 degC", not {temperature!r:.60}.'
                )
            temperature = _registry().Quantity(size, scale.units).m_as("K")
        return float(checks.positive(temperature, "temperature (in kelvin)"))


def _checked_names(names: Any) -> dict[str, str]:
    if not isinstance(names, Mapping | None):
        raise InputError(f"units must name the units of length, time and energy, not be {names!r:.60}.")
    for base, name in (names or {}).items():
        if base not in _REFERENCES:
            raise InputError(f"units: unknown key {base!r:.60}. {suggestion(base, _REFERENCES)}")
        key, examples = f"units.{base}", _REFERENCES[base]
        if base == "energy" and name in _THERMAL:
            continue
        if not isinstance(name, str) or all(
            _ratio(_unit(name, key), _unit(to, key)) is None for to in examples
        ):
            raise InputError(
                f"{key} must be a unit of {base}, such as {' or '.join(examples)}, not {name!r:.60}."
            )
    return dict(names or {})


def _split(value: Any, key: str, example: str) -> tuple[Any, str]:
    if not isinstance(value, str):
        return checks.numbers(value.magnitude, key, 2), f"{value.units:D}"
    match = _QUANTITY.fullmatch(" ".join(value.replace("\N{MINUS SIGN}", "-").split()))
    is_formula = match[2].startswith(tuple("+-*/^(")) if match else re.search(r"[-+*/^(]|^\w+$", value)
    if is_formula:
        raise InputError(
            f'{key} must be a constant: a number, or a number and a unit such as "{example}". It cannot be a '
            f"formula such as {value!r:.60}."
        )
    if not match or not match[2] or match[2].startswith(","):
        raise InputError(
            f'{key} must be a number without quotes, or a number and a unit such as "{example}", '
            f"not {value!r:.60}."
        )
    return float(match[1]), match[2]


@functools.cache
def _registry() -> Any:
    try:
        import pint

        registry: Any = pint.UnitRegistry()
    except (
        Exception
    ) as error:  # before 0.24.4 it fails, with a TypeError, beside newer versions of flexparser
        raise InputError(
            f"Units need Pint, which failed to load ({type(error).__name__}: {error}). "
            'Mend it with pip install --upgrade "pint>=0.24.4".'
        ) from error
    registry.define("arbitrary_unit = [arbitrary]")
    return registry


def _unit(text: str, key: str) -> Any:
    """One of the named unit."""
    text = text.replace("\N{DOT OPERATOR}", "*").strip()
    advice = 'Write units as in "um^2/s", "pN nm" or "kcal/mol".'
    if len(text) > 100 or not _NAMES_ONLY.fullmatch(_POWER.sub("", text)):
        raise InputError(f"{key}: {text!r:.60} is not a unit. {advice}")
    registry, spelled = _registry(), text
    for name, meaning in _SIZELESS.items():
        spelled = name.sub(meaning, spelled)
    try:
        return registry.Quantity(1.0, registry.parse_units(spelled))
    except Exception:  # Pint's parser raises errors of many kinds
        raise InputError(f"{key}: the unit {text!r:.60} is unknown. {advice}") from None


def _ratio(given: Any, wanted: Any) -> float | None:
    """How many `wanted` make one `given`. Root units are compared, as they keep an angle apart from 1."""
    sides = []
    for side in (given, wanted):
        side = side.to_root_units()
        if side.dimensionality.get("[substance]") == -1:
            side = (side / _registry().avogadro_constant).to_root_units()
        sides.append(side)
    if sides[0].units != sides[1].units:
        return None
    return float(f"{sides[0].magnitude / sides[1].magnitude:.15g}")  # 1 um is 1000 nm, not 999.9999999999999
