"""Open a user's HDF5 file, and check that the sources of a virtual dataset exist.

A virtual dataset maps its parts to other datasets, its sources, which may be in other files. Where
a source is missing, HDF5 returns fill values without an error.
"""

import os
from pathlib import Path

import h5py
from h5py import h5f, h5s

from .errors import InputError

# Levels of virtual datasets whose sources are virtual too. Deeper nesting is taken for a cycle.
_MAX_VIRTUAL_DEPTH = 8


def open_file(path: Path) -> h5py.File:
    """Open a file for reading, if possible without locks, which cluster file systems may refuse.

    If this process already has the file open, HDF5 demands the same locking setting, so the other
    settings are tried in turn.
    """
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "don't match" not in str(error) and "not the same" not in str(error):
                raise
    raise InputError("this process has the file open in another way: close it first")


def require_sources(dataset: h5py.Dataset, key: tuple[slice, ...] = (), depth: int = 0) -> None:
    """Raise InputError unless every entry of a virtual `dataset[key]` has a readable source.

    An empty `key` means the whole dataset. `depth` counts the levels of recursion.
    """
    if not isinstance(dataset, h5py.Dataset) or not dataset.is_virtual:
        return
    if depth > _MAX_VIRTUAL_DEPTH:
        raise InputError("its virtual sources form a cycle: write it as a plain dataset")
    spans = [
        range(*(key[a] if key else slice(None)).indices(n)) for a, n in enumerate(dataset.shape)
    ]
    plist, uncovered = dataset.id.get_create_plist(), dataset.id.get_space()
    if spans:
        uncovered.select_hyperslab(tuple(s.start for s in spans), tuple(map(len, spans)))
    for place in range(plist.get_virtual_count()):
        file_name, name = plist.get_virtual_filename(place), plist.get_virtual_dsetname(place)
        target = plist.get_virtual_vspace(place)
        # "%b" in a name stands for an unbounded series of sources, and "%%" for a plain "%".
        if "%b" in file_name + name or _is_unlimited(target):
            raise InputError(
                "it is a virtual dataset without bounds, whose sources cannot be checked: write it "
                "as a plain one, with `h5repack -l CONTI`"
            )
        if not target.get_select_npoints() or any(
            last < span.start or first >= span.stop
            for span, first, last in zip(spans, *target.get_select_bounds(), strict=True)
        ):
            continue  # this source fills nothing in `dataset[key]`
        wanted = plist.get_virtual_srcspace(place)
        _require_source(dataset, file_name, name.replace("%%", "%"), wanted, target, depth)
        _subtract(uncovered, target)
    if uncovered.get_select_npoints():
        raise InputError(
            "it is a virtual dataset with parts that have no source, where HDF5 would read fill "
            "values: give every part one"
        )


def _is_unlimited(space: h5s.SpaceID) -> bool:
    if space.get_select_type() != h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    return any(h5s.UNLIMITED in part for part in space.get_regular_hyperslab())


def _subtract(space: h5s.SpaceID, part: h5s.SpaceID) -> None:
    """Remove the entries that `part` selects from the selection of `space`, in place."""
    if part.get_select_type() == h5s.SEL_ALL or not space.get_select_npoints():
        space.select_none()
    elif part.is_regular_hyperslab():
        start, stride, count, block = part.get_regular_hyperslab()
        space.select_hyperslab(start, count, stride, block, h5s.SELECT_NOTB)
    else:
        for first, last in part.get_select_hyper_blocklist():
            space.select_hyperslab(tuple(first), tuple(last - first + 1), op=h5s.SELECT_NOTB)


def _require_source(
    dataset: h5py.Dataset,
    file_name: str,
    name: str,
    wanted: h5s.SpaceID,
    target: h5s.SpaceID,
    depth: int,
) -> None:
    """Raise InputError unless the source dataset `name` in `file_name` exists and is big enough.

    `wanted` selects the entries of the source, and `target` the entries of `dataset` that they
    fill.
    """

    def missing(why: str) -> InputError:
        return InputError(
            f"its source {file_name}:{name} {why}, and HDF5 would read fill values in its place: "
            "restore it beside this file"
        )

    own = Path(dataset.file.filename)
    path = own if file_name == "." else _find(file_name.replace("%%", "%"), own.absolute().parent)
    if path is None:
        raise missing("is missing")
    try:  # with the virtual file's access properties, as HDF5 will when it reads the source
        opened = h5f.open(os.fsencode(path), h5f.ACC_RDONLY, dataset.file.id.get_access_plist())
    except OSError as error:
        raise missing(f"cannot be opened ({error})") from None
    with h5py.File(opened) as file:
        source = file.get(name)
        if not isinstance(source, h5py.Dataset):
            raise missing("is missing")
        if wanted.get_select_type() == h5s.SEL_HYPERSLABS:
            ends = wanted.get_select_bounds()[1]
            fits = len(ends) == source.ndim and all(map(int.__lt__, ends, source.shape))
        else:
            fits = source.size == target.get_select_npoints()
        if not fits:
            raise missing(f"has the shape {source.shape}, which does not fit")
        require_sources(source, depth=depth + 1)


def _find(file_name: str, folder: Path) -> Path | None:
    """Search for a source file where HDF5 does, in the same order. Return None if it is missing.

    `folder` is the folder of the file that holds the virtual dataset.
    """
    given = Path(file_name)
    name = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder)).split(":")
    places = [given] if given.is_absolute() else []
    places += [Path(prefix) / name for prefix in prefixes if prefix] + [folder / name, name]
    return next((place for place in places if place.is_file()), None)
