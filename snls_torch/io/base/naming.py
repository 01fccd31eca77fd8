"""What the name of an array, a column or a dimension means."""

import re
from collections.abc import Iterable

_FIELD = "(u0?|uu|psi0?)"
_LIST = " ?(s|span|grid|list|vec|vals?|values|axis|points|out|data|arr|array|eval|save)?"
_ROLES = {
    "sample": r"samples?|reali[sz]ations?|members?|runs?|paths?|trajector(y|ies)|batch|ensemble|seeds?|id",
    "re": rf"(.*\W)?(re|real)|re(al)?({_FIELD}|part|teil)|{_FIELD} ?(re|real|r)",
    "im": rf"(.*\W)?(im|imag|imaginary)|im(ag)?({_FIELD}|part|in.rteil)|{_FIELD} ?(im|imag|i)",
    "intensity": r"(.*\W)?(intensity|density|power|rho|probability|abs ?(2|sq))|"
    rf"(\|.*\||abs.*|mod.*|amp.*|{_FIELD}) ?(\^2|\*\*2|²|sq|squared)",
    "abs": r"(.*\W)?(abs|modulus|magnitude|amplitude|amp)|\|.*\|",
    "phase": r"(.*\W)?(arg|phase|angle)",
    "potential": r"potential|pot|v ?ext|trap|v(?= ?\(x)",
    "x": rf"x{_LIST}|xx|positions?|pos|coord(inate)?s?|grid|space",
    "tau": rf"(tau|τ){_LIST}|delay|(fast|retarded) time",
    "t": rf"t{_LIST}|tt|time{_LIST}|slow time",
    "z": rf"z{_LIST}|zz|distance",
    "state": rf"{_FIELD}|ψ|phi|state|initial|usol|field|wave ?function|solution|[aeq]0?|[ae]t",
    "index": r"i|j|n|no\.?|#|index|idx|row|unnamed",
    "parts": r"complex|ri|reim|parts?",
    "other": r"k|wavenumber|modes?|omega|freq(uency)?|lam(bda)?|kappa|length|l|d[txz]|mass|energy"
    r"|variance|low|high",
}
_PATTERNS = {role: re.compile(rf"(?:{pattern})(\W.*)?") for role, pattern in _ROLES.items()}
_CAPITALS = {"V": "potential", "I": "intensity"}


def last_part(name: str) -> str:
    """Without the groups that it lies in. A unit may have a slash too."""
    return name if re.search(r"[\s(\[]", name) else name.rpartition("/")[2]


def without_unit(name: str) -> str:
    """Without what follows in brackets, as in `V (eV)` or `V(x)`."""
    return re.split(r"[(\[]", name)[0].strip()


def role_of(name: str) -> str | None:
    """Anything after the first word, such as a unit, is ignored. Decibels are no known quantity."""
    name = last_part(name).strip()[:80]
    if (capital := re.split(r"[\s(\[]", name)[0]) in _CAPITALS:
        return _CAPITALS[capital]
    if re.search(r"(?<![a-z])db[mw]?\b", name.lower()):
        return None
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_", " ", name).lower().strip()
    if re.search(r"\w (err(or)?s?|std|sigma|uncertainty)\b", words):
        return "other"
    return next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(words)), None)


def roles_of(names: Iterable[str]) -> dict[str, str | None]:
    """Beside a modulus, `phi` or `theta` is its phase. Two unknown names that differ by `re` and `im` are parts."""
    roles = {name: role_of(name) for name in names}
    if "I" in roles and "Q" in roles:  # in phase, and in quadrature
        roles |= {"I": "re", "Q": "im"}
    if {"abs", "intensity"} & {*roles.values()} and "phase" not in roles.values():
        roles |= {name: "phase" for name in roles if re.match(r"(phi|theta|φ|θ)\b", last_part(name).lower())}
    unknown = {name.lower().replace("real", "re").replace("imag", "im"): name for name in roles if roles[name] is None}
    for short, name in unknown.items():
        for match in re.finditer("re", short):
            if other := unknown.get(f"{short[: match.start()]}im{short[match.end() :]}"):
                roles[name], roles[other] = "re", "im"
    return roles


def find(entries: Iterable[str], *names: str) -> str | None:
    """The first of these names that just one variable has, in any group and any case."""
    keys = list(entries)
    for name in names:
        matches = [key for key in keys if name.lower() in (key.lower(), last_part(key).lower())]
        if name in keys or len(matches) == 1:
            return name if name in keys else matches[0]
    return None
