"""Arrays as NumPy, MATLAB, audio tools and spreadsheets save them."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.file_array import AnyArray
from megastation.traffic.npy import open_array
from megastation.traffic.radio.csv_samples import read_csv

_RATE_NAMES = "fs", "sr", "samplerate", "samprate", "samplingrate"
_FREQUENCY_NAMES = "fc", "frequency", "centerfrequency", "centrefrequency", "centerfreq"
_VARIABLE = re.compile(r"(.+\.(?:mat|npz)):([\w./]+)", re.IGNORECASE)


class Stored(NamedTuple):
    array: AnyArray
    sample_rate: float | None = None
    frequency: float | None = None


def import_extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"this file needs {package}: pip install 'megastation[radio]'") from None


def file_and_variable(name: str | Path) -> tuple[Path, str | None]:
    """`FILE.mat:NAME` picks one of a file's variables."""
    named = _VARIABLE.fullmatch(str(name))
    return (Path(named[1]), named[2]) if named else (Path(name), None)


def is_array_file(name: str | Path) -> bool:
    return file_and_variable(name)[0].suffix.lower() in (".npy", *_READERS)


def read_array(name: str | Path) -> Stored:
    """The samples in a file. A `.npy` file is read as it is used, and the others at once."""
    path, variable = file_and_variable(name)
    if (suffix := path.suffix.lower()) not in _READERS:
        return Stored(open_array(path))
    if not path.is_file():
        raise FileNotFoundError(f"the file {path} does not exist")
    with _reporting(path):
        variables = dict(_READERS[suffix](path))
    numeric = {name: v for name, v in variables.items() if v.dtype.kind in "iufc"}

    def scalar(names: tuple[str, ...]) -> float | None:
        plain = {re.sub(r".*[./]|_|hz$", "", name.lower()): v for name, v in numeric.items()}
        found = (plain[name] for name in names if name in plain and plain[name].size == 1)
        return next((float(value.real.item()) for value in found), None)

    arrays = {name: values for name, values in numeric.items() if values.size > 1}
    return Stored(_choose(path, arrays, variable), scalar(_RATE_NAMES), scalar(_FREQUENCY_NAMES))


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:  # these libraries raise nearly anything for a damaged file
        raise ValueError(f"{path} cannot be read as {path.suffix}: {error}") from None


def _choose(path: Path, arrays: Mapping[str, NDArray[Any]], name: str | None) -> NDArray[Any]:
    """The array that is named, or else the only complex one, or I with Q, or the only one."""
    lowered = {each.lower(): values for each, values in arrays.items()}
    if name is None:
        likely = [values for values in arrays.values() if values.dtype.kind == "c"]
        if not likely and {"i", "q"} <= set(lowered) and lowered["i"].shape == lowered["q"].shape:
            return np.stack([lowered["i"], lowered["q"]], axis=-1)
        if len(likely := likely or [*arrays.values()]) == 1:
            return likely[0]
    elif name in arrays:
        return arrays[name]
    if not arrays:
        raise ValueError(f"{path} holds no array of numbers")
    raise ValueError(
        f"{path} holds {', '.join(arrays)}; name the samples, as in {path}:{next(iter(arrays))}"
    )


Variables = Iterator[tuple[str, NDArray[Any]]]


def _npz(path: Path) -> Variables:
    with path.open("rb") as raw, np.lib.npyio.NpzFile(raw) as file:
        yield from ((name, np.asarray(values)) for name, values in file.items())


def _matlab(path: Path) -> Variables:
    scipy_io = import_extra("scipy.io")
    if scipy_io.matlab.matfile_version(str(path))[0] < 2:
        for name, values in scipy_io.loadmat(path).items():
            yield from _fields(name, np.asarray(values))
        return
    with import_extra("h5py").File(path, "r") as file:  # version 7.3
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            is_text = file[name].attrs.get("MATLAB_class") in (b"char", "char")
            if hasattr(file[name], "dtype") and not (is_text or name.startswith("#")):
                values = file[name][...].T  # HDF5 lists MATLAB's axes backwards
                if values.dtype.names == ("real", "imag"):
                    values = values["real"] + 1j * values["imag"]
                yield name.replace("/", "."), values


def _fields(name: str, values: NDArray[Any]) -> Variables:
    """A struct's fields stand as variables, such as `waveStruct.Fs`."""
    if not (values.dtype.names and values.size == 1):
        yield name, values
        return
    for field in values.dtype.names:
        yield from _fields(f"{name}.{field}", np.asarray(values[field].item()))


def _wav(path: Path) -> Variables:
    """A WAV file's samples and rate. Each antenna's I and Q are two channels."""
    wavfile = import_extra("scipy.io.wavfile")
    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
        rate, values = wavfile.read(path)  # it warns of the chunks that SDR programs add
    if values.ndim < 2 or values.shape[1] % 2:
        raise ValueError("it has an odd number of channels, and I and Q need one each")
    yield from (("iq", values.reshape(len(values), -1, 2)), ("fs", np.array(rate)))


_READERS: dict[str, Callable[[Path], Variables]] = {
    ".npz": _npz,
    ".mat": _matlab,
    ".wav": _wav,
    **dict.fromkeys((".csv", ".tsv", ".txt"), lambda path: iter([("iq", read_csv(path))])),
}
