"""Recognise coordinates by name among the columns of a table or the variables of a file.

An axis is 0, 1 or 2, for x, y or z. Longitude, latitude and height are the geographic names of
these axes. Filler words, such as "coord" or a unit, are ignored. Any other word in a name is a
qualifier, such as "utm" in x_utm. A name without a qualifier is called plain.
"""

import re
from collections.abc import Sequence

from ..base.errors import InputError

# The names of the axes 0, 1 and 2, and then their geographic names, separated by spaces
_AXIS_WORDS = (
    "x",
    "y",
    "z",
    "lon long lng longitude xlon xlong easting",
    "lat latitude xlat northing",
    "depth height elevation elev altitude alt",
)
# word → (its axis, 1 if the word is geographic and 0 if not). Where a file has both kinds of name,
# x, y and z are preferred.
_AXES = {word: divmod(i, 3)[::-1] for i, line in enumerate(_AXIS_WORDS) for word in line.split()}
# Filler words that tools write around the axis, as in Points:0, CoordinateX, x-coordinate, nav_lon
# or lat_deg.
_POSITION_WORD = r"coord(inate)?s?|pos(ition)?s?|points?"
_FILLER = re.compile(
    rf"{_POSITION_WORD}|nodes?|vertex|cells?|cent(er|re|roid)|mesh|grid|axis|nav|decimal|in"
    r"|[kcmunµμ]?m|met(er|re)s?|ft|deg(rees?)?|dd|rad|east|north|e|n"
)
# An axis given by its number, as in Points:0
_NUMBERED = re.compile(rf"(?:{_POSITION_WORD})[ _:]([012])", re.IGNORECASE)
# An axis letter, possibly joined to a filler word, as in xcoord or posy.
_JOINED_AXIS = re.compile(rf"({_POSITION_WORD})?([xyz])({_POSITION_WORD})?")
# These words are long enough to be recognised anywhere in a name, as in station_lat or londeg.
_GEOGRAPHIC_WORD = re.compile(r"(latitude|longitude|northing|easting|long|lon|lng|lat)")
_HEMISPHERES = ("s", "w", "south", "west")  # north and east are in _FILLER
_UNIT = re.compile(r"\s*[(\[/].*")  # a unit after the name, as in x (m), x [m] or x/m


def _parse_name(name: str) -> tuple[int, int, str] | None:
    """Return (axis, 1 if geographic else 0, qualifiers), or None if `name` names no axis."""
    if numbered := _NUMBERED.fullmatch(name):
        return int(numbered[numbered.re.groups]), 0, ""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub("", name)).lower()
    words = _significant_words(spaced)
    if not words or words[0] not in _AXES:
        if len(parts := _GEOGRAPHIC_WORD.split(spaced, maxsplit=1)) == 1:
            return None
        words = _significant_words(f"{parts[1]} {parts[0]} {parts[2]}")
    axis, geographic = _AXES[words[0]]
    further = [word for word in words[1:] if not (geographic and word in _HEMISPHERES)]
    return axis, geographic, " ".join(further)


def _significant_words(text: str) -> list[str]:
    """Split `text` into words, drop the filler words, and shorten xcoord and the like to x."""
    words = [word for word in re.findall(r"[^\W_]+", text) if not _FILLER.fullmatch(word)]
    return [re.sub(_POSITION_WORD, "", w) if _JOINED_AXIS.fullmatch(w) else w for w in words]


def coordinate_names(names: Sequence[str]) -> list[int]:
    """Return the indices in `names` of x, y and z, in that order, skipping any that is missing.

    Qualified names, such as x_utm and y_utm, count only as a pair, and only if there is no plain
    name for x or y: x_velocity is not a coordinate beside x. Beside x and y, a single qualified
    name may serve as z. Raises InputError if several names could be the same coordinate.
    """
    found: dict[tuple[int, int, str], list[int]] = {}
    for place, name in enumerate(names):
        if meaning := _parse_name(name):
            found.setdefault(meaning, []).append(place)

    def plain(axis: int) -> list[int]:
        return found.get((axis, 0, "")) or found.get((axis, 1, ""), [])

    pairs = sorted({key[1:] for key in found if all((a, *key[1:]) in found for a in (0, 1))})
    plain_pairs = [pair for pair in pairs if not pair[1]]
    if plain_pairs or (pairs and not plain(0) and not plain(1)):
        kinds = plain_pairs[:1] or pairs
        chosen = [[p for kind in kinds for p in found.get((a, *kind), [])] for a in range(3)]
        chosen[2] = plain(2) if plain_pairs or not chosen[2] else chosen[2]
    else:
        chosen = [plain(axis) for axis in range(3)]
    if chosen[0] and chosen[1] and not chosen[2]:
        chosen[2] = _lone_vertical_name(found)
    # A lower-case x, y or z is preferred, because X may be the particles or R's row numbers.
    chosen = [[p for p in places if names[p] in _AXIS_WORDS[:3]] or places for places in chosen]
    for places in (places for places in chosen if len(places) > 1):
        rivals = " and ".join(repr(names[place]) for place in places)
        example = ",".join(names[places[0]] for places in chosen if places)
        raise InputError(
            f"{rivals} may be the same coordinate: name those that are meant, as in "
            f"'FILE:{example}'"
        )
    return [places[0] for places in chosen if places]


def axes_mentioned(text: str) -> list[int]:
    """Return the axes in the order that a sentence names them. Here "long" is no longitude."""
    words = [word for word in _significant_words(text.lower()) if word != "long"]
    return [_AXES[word][0] for word in words if word in _AXES]


def _lone_vertical_name(found: dict[tuple[int, int, str], list[int]]) -> list[int]:
    """Return the index of a qualified name for z, such as z_w or elev_masl, as a list of one.

    `found` maps each result of `_parse_name` to the indices of the names that gave it. A name is
    skipped if x or y has the same qualifier, as it is then a component of a vector. The list is
    empty unless exactly one name remains.
    """
    of_vectors = {further for axis, _, further in found if axis < 2}
    places = [p for key in found if key[0] == 2 and key[2] not in of_vectors for p in found[key]]
    return places if len(places) == 1 else []


def may_name_a_field(name: str) -> bool:
    """Whether `name` is a depth or a height, which may be z or a quantity given at the points."""
    return (_parse_name(name) or ())[:2] == (2, 1)


def is_first_axis(name: str) -> bool:
    """Whether `name` stands for x or the longitude."""
    meaning = _parse_name(name)
    return meaning is not None and meaning[0] == 0
