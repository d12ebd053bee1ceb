"""Results files: a zip of one JSON manifest and numbered NumPy arrays."""

import functools
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from smbayes import _families
from smbayes._errors import InputError
from smbayes._models import arrays
from smbayes._models.custom import Custom
from smbayes._models.instrumental import IV
from smbayes._models.system import System
from smbayes._results.custom import CustomResults
from smbayes._results.results import Results
from smbayes._storage.codec import decode, encode
from smbayes._version import __version__

FORMAT, VERSION = "smbayes results", 2
_MANIFEST = "manifest.json"
_MODELS = {
    kind.__name__: kind for kind in (System, IV, arrays.Probit, arrays.Tobit, arrays.OrderedProbit)
}


def save(res: Results, path: str | os.PathLike) -> None:
    """Write a system's results."""
    kind = next(k.__name__ for k in type(res._system).__mro__ if _MODELS.get(k.__name__) is k)
    parts = {
        "class": kind,
        "model": res._system.__getstate__(),
        "fit": res._fit,
        "equation": res._equation,
    }
    write(parts, path)


def write(parts: dict[str, Any], path: str | os.PathLike) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file as it was."""
    content, numbered = encode(parts)
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__, "content": content}
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(f"Cannot save to '{path}': name a file in a folder that exists.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for number, array in enumerate(numbered):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(
    path: str | os.PathLike,
    functions: Mapping[str, Any] | Iterable[Callable] | None = None,
    *,
    trust: bool = False,
) -> Any:
    """Open results that `save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict or list, optional
        The formula's own functions, and any modules or objects that a file cannot hold, by name.
        A list of functions goes by their own names.
    trust : bool
        Predictions evaluate the formula's terms, so a file is refused if a term could do more
        than compute. True lifts that check: use it only for a file that you wrote.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        If the file is damaged, is not a results file, or was written by a newer release.
    """
    given = (
        functions if isinstance(functions, Mapping) else {f.__name__: f for f in functions or []}
    )
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, path, given, trust)
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
            SyntaxError,
            NotImplementedError,
        ) as error:
            raise InputError(
                f"'{path}' is not a whole smbayes results file: it is truncated, damaged or of "
                f"another kind ({type(error).__name__}: {error}). Save the results again."
            ) from error


def _read(archive: zipfile.ZipFile, path: Any, given: Mapping[str, Any], trust: bool) -> Any:
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["version"] > VERSION:
        raise InputError(
            f"'{path}' has format version {manifest['version']}, from a newer release than this "
            f"one ({__version__}), which reads up to {VERSION}. Upgrade smbayes."
        )

    @functools.cache
    def array(number: int) -> np.ndarray:
        with archive.open(f"{int(number)}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # the checksum is tested at the end
        return values

    parts = decode(manifest["content"], array, given, trust)
    if parts["class"] == "Custom":
        return CustomResults(Custom(parts["model"]), parts["fit"])
    if parts["class"] in _families.MODULES:
        family = _families.module(parts["class"]).MODEL
        model = parts["model"] and family(parts["model"])
        return family._results(model, parts["fit"], parts["card"], parts["latent"])
    system = object.__new__(_MODELS[parts["class"]])
    system.__setstate__(parts["model"])
    return system._results(system, parts["fit"], parts["equation"])
