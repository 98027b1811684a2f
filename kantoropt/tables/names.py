"""What the name of a column says: the kind of thing that it holds, and its unit."""

import re
import unicodedata

# Each unit as Pint calls it, and as people write it in a header, without spaces or capitals.
LENGTHS = {
    "m": r"m|met(er|re)s?",
    "cm": r"cm",
    "mm": r"mm|millimet(er|re)s?",
    "um": r"[uμ]m|microns?|micromet(er|re)s?",
    "nm": r"nm|nanomet(er|re)s?",
    "pm": r"pm",
    "angstrom": r"[aå]|[aå]ng(str(o|ö|oe)ms?)?",
    "bohr": r"bohr",
    "degree": r"°|deg(rees?)?",
    "radian": r"rad(ians?)?",
    "pixel": r"px|pix(els?)?",
}
_PER_MOLE = r"(/mole?|_?(per_?)?mol|[.·*]?mol(\^?-1|\^\{-1\}))"
ENERGIES = {
    "kJ/mol": rf"kj{_PER_MOLE}?",  # no one particle has a kilojoule
    "kcal/mol": rf"kcal{_PER_MOLE}?",
    "J/mol": rf"j{_PER_MOLE}",
    "cal/mol": rf"cal{_PER_MOLE}",
    "J": r"j|joules?",
    "zJ": r"zj",
    "aJ": r"aj",
    "eV": r"ev",
    "meV": r"mev",
    "hartree": r"hartrees?",
    "pN nm": r"pn[.·*_-]?nm",
    "pN um": r"pn[.·*_-]?[uμ]m",
    "kT": r"k_?(b|\{b\})?t|rt",
}
_UNITS = {unit: re.compile(written) for unit, written in (LENGTHS | ENERGIES).items()}
_OTHER_UNITS = re.compile(r"[fpnuµμm]?s|sec|min|m?V|pN|-?|1|a\.?u\.?|counts?|frames?")
_ALSO_WORDS = re.compile(r"[a-z]|[cp]m|ang|rt", re.IGNORECASE)  # x_cm may be a centre of mass
_BRACKETS = re.compile(r"(\s\(|\[|\()\s*([^()\[\]]*?)\s*[)\]]$")
_JOINT = re.compile(r"\s*/\s*|\s+in\s+|,?[ _]+")
_AFTER_NAME = re.compile(r"\s*(?:[(\[].*|/.*)")
_KINDS = {
    "error": r"\+/?-|±|std|sd|sem|sigma|(free|prob?)err|"
    r"(.*[ _.])?(err|errors?|uncertainty|stdd?ev|stderr)([ _].*)?",
    "derivative": r"der_.*|d[fgauv]",  # dF may also be an error, so it is used as neither
    "energy": r"(.*\.)?free|.*energy.*|pmf|fes|projection|potential|[afguvw]|(delta ?|δ)[afg]",
    "density": r"prob.*|pro|.*density.*|pdf|p|rho|hist.*|counts?",
    "time": r"t|t[ _].*|time.*|.*[ _]time|frames?|steps?|index|date.*|seconds?|ms|sample|x_value",
}
_LONGEST = 200  # of a name that is searched


def known_unit(text: str) -> str | None:
    folded = "".join(unicodedata.normalize("NFKC", text).casefold().replace("\N{MINUS SIGN}", "-").split())
    return next((unit for unit, written in _UNITS.items() if written.fullmatch(folded)), None)


def is_row_of_units(names: list[str]) -> bool:
    """All are units, or one can be nothing else."""
    cells = [name.strip("()[] ") for name in names]
    return any(known_unit(cell) and not _ALSO_WORDS.fullmatch(cell) for cell in cells) or all(
        known_unit(cell) or _OTHER_UNITS.fullmatch(cell) for cell in cells
    )


def _name_and_unit(name: str) -> tuple[str, str]:
    name = unicodedata.normalize("NFKC", name.strip()[:_LONGEST])
    if bracket := _BRACKETS.search(name):
        may_be_argument = bracket[1] == "("  # as in A(xi)
        return name[: bracket.start()], known_unit(bracket[2]) or ("" if may_be_argument else bracket[2])
    for start, end in [(0, 0), *(joint.span() for joint in _JOINT.finditer(name))]:
        if unit := known_unit(name[end:]):
            is_word = _ALSO_WORDS.fullmatch(name[end:]) or name.casefold() == "rad"
            if re.search("/|in", name[start:end]) or not is_word:
                return name[:start] or name, unit
            if start and name[end:].casefold() in ("m", "cm", "pm", "ang"):
                return name, f"{name[end:]}?"
    return name, ""


def unit_in(name: str) -> str:
    """The unit in `x (nm)`, `x/nm`, `x_nm` or `nm`. One that is unknown or in doubt comes as written."""
    return _name_and_unit(name)[1]


def bare(name: str) -> str:
    """A name without its unit or its letter case."""
    name = _name_and_unit(name)[0]
    return (name if name.startswith("+") else _AFTER_NAME.sub("", name)).strip().casefold()


def kind_in(name: str) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, bare(name))), None)
