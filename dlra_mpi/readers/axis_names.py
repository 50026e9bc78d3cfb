"""Tell the coordinates among the columns of a table, or the variables of a file, by their names."""

import re
from collections.abc import Sequence

from ..base.errors import InputError

_WORDS = (
    "x",
    "y",
    "z",
    "lon long lng longitude xlon xlong easting",
    "lat latitude xlat northing",
    "depth height elevation elev altitude alt",
)
# word → the axis, and whether the name is geographic. Where a file has both, x, y and z win.
_AXES = {word: divmod(i, 3)[::-1] for i, words in enumerate(_WORDS) for word in words.split()}
# What tools write around the axis, as in Points:0, CoordinateX, x-coordinate, nav_lon or lat_deg
_PLACE = r"coord(inate)?s?|pos(ition)?s?|points?"
_FILLER = re.compile(
    rf"{_PLACE}|nodes?|vertex|cells?|cent(er|re|roid)|mesh|grid|axis|nav|decimal|in"
    r"|[kcmunµμ]?m|met(er|re)s?|ft|deg(rees?)?|dd|rad|east|north|e|n"
)
_NUMBERED = re.compile(rf"(?:{_PLACE})[ _:]([012])", re.IGNORECASE)
_GLUED = re.compile(rf"({_PLACE})?([xyz])({_PLACE})?")
# These are long enough to be known anywhere in a name, as in station_lat or londeg.
_ON_THE_GLOBE = re.compile(r"(latitude|longitude|northing|easting|long|lon|lng|lat)")
_HEMISPHERES = ("s", "w", "south", "west")  # the other two are fillers
_UNIT = re.compile(r"\s*[(\[/].*")


def _meaning(name: str) -> tuple[int, int, str] | None:
    """The axis, whether it is geographic, and the words that are neither an axis nor a filler."""
    if numbered := _NUMBERED.fullmatch(name):
        return int(numbered[numbered.re.groups]), 0, ""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub("", name)).lower()
    words = _words(spaced)
    if not words or words[0] not in _AXES:
        if len(parts := _ON_THE_GLOBE.split(spaced, maxsplit=1)) == 1:
            return None
        words = _words(f"{parts[1]} {parts[0]} {parts[2]}")
    axis, geographic = _AXES[words[0]]
    further = [word for word in words[1:] if not (geographic and word in _HEMISPHERES)]
    return axis, geographic, " ".join(further)


def _words(text: str) -> list[str]:
    words = [word for word in re.findall(r"[^\W_]+", text) if not _FILLER.fullmatch(word)]
    return [re.sub(_PLACE, "", word) if _GLUED.fullmatch(word) else word for word in words]


def coordinate_names(names: Sequence[str]) -> list[int]:
    """The places of the names that stand for x, y and z, in that order. Some may be missing.

    Names with a further word, such as x_utm and y_utm, count only as a pair, and only if there is
    no plain pair: x_velocity is no coordinate beside x.
    """
    found: dict[tuple[int, int, str], list[int]] = {}
    for place, name in enumerate(names):
        if meaning := _meaning(name):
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
        chosen[2] = _only_vertical(found)
    # x itself wins over X, which may be the particles or R's row numbers.
    chosen = [[p for p in places if names[p] in _WORDS[:3]] or places for places in chosen]
    for places in (places for places in chosen if len(places) > 1):
        rivals = " and ".join(repr(names[place]) for place in places)
        example = ",".join(names[places[0]] for places in chosen if places)
        raise InputError(
            f"{rivals} may be the same coordinate: name those that are meant, as in "
            f"'FILE:{example}'"
        )
    return [places[0] for places in chosen if places]


def axes_mentioned(text: str) -> list[int]:
    """The axes that a sentence speaks of, in its order. There, "long" is no longitude."""
    words = [word for word in _words(text.lower()) if word != "long"]
    return [_AXES[word][0] for word in words if word in _AXES]


def _only_vertical(found: dict[tuple[int, int, str], list[int]]) -> list[int]:
    """The one name that starts as z does, as z_w or elev_masl, and is no part of a vector."""
    of_vectors = {further for axis, _, further in found if axis < 2}
    places = [p for key in found if key[0] == 2 and key[2] not in of_vectors for p in found[key]]
    return places if len(places) == 1 else []


def may_name_a_field(name: str) -> bool:
    """Whether it is a depth or a height, which may be z or a quantity at the points."""
    return (_meaning(name) or ())[:2] == (2, 1)


def is_first_axis(name: str) -> bool:
    """Whether it names x, or the longitude."""
    meaning = _meaning(name)
    return meaning is not None and meaning[0] == 0
