"""Results in files."""

import copy
import os
import pickle
import secrets
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from formulaq import _checks
from formulaq.errors import ArgumentTypeError, FormulaqError, StorageError
from formulaq.storage.plain import State, pack, unpack

File: TypeAlias = str | os.PathLike[str] | BinaryIO


class Saveable:
    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the result to a file, which `load` opens in this or any later release.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. A file that is there is replaced only by a complete one.
        remove_data : bool
            Whether to leave the rows out of the file. The result itself keeps them.

        Returns
        -------
        None
            The file is a pickle.

        Examples
        --------
        >>> import io
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> file = io.BytesIO()
        >>> fq.quantreg("foodexp ~ income", engel.load_pandas().data).save(file)
        >>> file.tell() > 0
        True
        """
        result: Any = self
        if _checks.flag("remove_data", remove_data):
            result = copy.deepcopy(self)
            result._drop_rows()
        content = pickle.dumps(result, protocol=4)
        if hasattr(fname, "write"):
            fname.write(content)
            return
        path = _path(fname).resolve()
        if not path.parent.is_dir() or path.is_dir():
            raise StorageError(
                f"Cannot write {fname}: it must name a file in a folder that exists."
            )
        draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            draft.write_bytes(content)
            if path.exists():
                draft.chmod(path.stat().st_mode)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _drop_rows(self) -> None:
        """A result that holds rows lets go of them."""


class SaveableFields(Saveable):
    """A dataclass that is stored as its fields, without their leading underscores."""

    def __getstate__(self: Any) -> State:
        return pack({one.name[1:]: getattr(self, one.name) for one in fields(self)})

    def __setstate__(self, stored: State) -> None:
        vars(self).update({f"_{name}": value for name, value in unpack(stored).items()})


def load(fname: File) -> Any:
    """Open a result that `save` or pickle wrote. A pickle is code: open only those that you trust.

    Parameters
    ----------
    fname : str, path or binary file
        Where to read.

    Returns
    -------
    object
        The result, of the class that it had.

    Examples
    --------
    >>> import io
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> file = io.BytesIO()
    >>> fq.quantreg("foodexp ~ income", engel.load_pandas().data).save(file)
    >>> fq.load(io.BytesIO(file.getvalue())).nobs
    235
    """
    content = fname.read() if hasattr(fname, "read") else _path(fname).read_bytes()
    try:
        return pickle.loads(content)
    except FormulaqError:
        raise
    except Exception as error:  # unpickling a damaged file can raise anything
        name = getattr(fname, "name", fname)
        raise StorageError(
            f"Cannot open {name}: it is damaged, or is no stored result ({error})."
        ) from error


def _path(fname: object) -> Path:
    if not isinstance(fname, str | os.PathLike):
        raise ArgumentTypeError(f"fname must be a path or a binary file, not {fname!r}.")
    return Path(fname).expanduser()
