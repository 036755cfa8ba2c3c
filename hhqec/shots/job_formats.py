"""The forms in which Qiskit and IBM's platform store a job's results. Nothing here needs Qiskit, or unpickles."""

import base64
import io
import json
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hhqec.base.arrays import as_bytes
from hhqec.base.errors import InputError
from hhqec.base.files import as_text, open_input
from hhqec.shots.arrays import AVERAGED, read_header

# The most bytes of JSON in a file, and the most measurements in all its shots, be they bits or IQ points.
MOST_UNPACKED = 1 << 30
# Noisy points hardly compress. Beyond that limit in bytes, an array that does so this well is no measurement.
_MOST_COMPRESSION = 20
_POINT_TYPES = {"c64": "<c8", "c128": "<c16"}
_FLIPS = "measurement_flips."
_NPY_HEADER_BYTES = 4096
_MOST_CIRCUITS = 10_000


class Register(NamedTuple):
    """A classical register.

    `read` gives its (shots, width) bits or IQ points, clbit 0 first, and is called only once the size is known to be
    safe.
    """

    width: int
    read: Callable[[], np.ndarray]


class CircuitResult(NamedTuple):
    """The shots of one circuit. `in_time_order` is false for counts, which `read` repeats in sorted order."""

    registers: dict[str, Register]
    shots: int
    in_time_order: bool = True


def check_size(size: int, unit: str = "measurements") -> None:
    if size > MOST_UNPACKED:
        raise InputError(
            f"It unpacks to {size:,} {unit}, and the limit is {MOST_UNPACKED:,}. Use smaller jobs, or save the "
            "measurements as a .npy file, which may have any size."
        )


def documents(path: str | Path) -> Iterator[Any]:
    """Yield the JSON in a file, or that of each result in the platform's zip."""
    with open_input(path) as file:
        if file.peek(2)[:2] != b"PK":
            check_size(Path(path).expanduser().stat().st_size, "bytes")
            yield _parsed(file)
            return
        with zipfile.ZipFile(file) as archive:
            members = [each for each in archive.infolist() if re.search(r"(^|/)[^./][^/]*result\.json$", each.filename)]
            # zipfile never reads past the size that a member declares.
            check_size(sum(member.file_size for member in members), "bytes")
            if not members:
                raise InputError("It holds no job-ID-result.json. Give the zip as IBM's platform downloads it.")
            for member in sorted(members, key=lambda each: each.filename):
                yield _parsed(io.BufferedReader(io.BytesIO(archive.read(member))))


def _parsed(stream: io.BufferedReader) -> Any:
    with as_text(stream) as text:
        document = json.load(text)
    return json.loads(document) if isinstance(document, str) else document


def circuit_results(result: Any, width: int) -> list[CircuitResult]:
    """Return each circuit's result, from parsed JSON or from Qiskit's objects.

    Hexadecimal shots that name no register are taken as `width` bits.
    """
    result = _value(result)
    if hasattr(result, "to_dict") and hasattr(result, "results"):
        result = result.to_dict()
    if _is_data_bin(getattr(result, "data", None)):
        return _sampler_pub(dict(result.data.items()), result.data.shape)
    if hasattr(result, "num_bits"):
        return _sampler_pub({"0": result})
    if not isinstance(result, Mapping):
        items = list(result)
        if items and all(isinstance(item, str) for item in items):
            return [_strings(items, None, width)]
        return [each for item in items for each in circuit_results(_not_text(item), width)]
    if any(isinstance(value, np.ndarray) for value in result.values()):
        return _executor_item({name: _Array(array.shape, partial(np.asarray, array)) for name, array in result.items()})
    if "pub_results" in result:
        bins = [_value(_value(pub)["data"]) for pub in result["pub_results"]]
        return [each for data in bins for each in _sampler_pub(data["fields"], data.get("shape", ()))]
    if "schema_version" in result:
        items = [{name: _tensor(tensor) for name, tensor in item["results"].items()} for item in result["data"]]
        return [each for item in items for each in _executor_item(item)]
    if "results" in result:
        return [_experiment(each["data"], each.get("header") or {}, width) for each in result["results"]]
    return [_experiment(result if {"counts", "memory"} & result.keys() else {"counts": result}, {}, width)]


class _Array(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


def _value(item: Any) -> Any:
    """Unwrap a value that Qiskit's encoder has wrapped."""
    return item["__value__"] if isinstance(item, dict) and "__value__" in item else item


def _is_data_bin(data: Any) -> bool:
    return hasattr(data, "items") and hasattr(data, "shape")


def _not_text(item: Any) -> Any:
    if isinstance(item, str):
        raise TypeError("it mixes shots with other things")
    return item


def _sampler_pub(fields: Mapping[str, Any], sweep: Sequence[int] = ()) -> list[CircuitResult]:
    """Read the registers of one entry of a Sampler's result. `sweep` is the shape of its parameter values.

    A register's bytes are big-endian, so its clbit 0 is the lowest bit of the last.
    """

    def bits(packed: _Array, count: int) -> np.ndarray:
        unpacked = np.unpackbits(packed.read()[..., ::-1], axis=-1, bitorder="little")
        if unpacked[..., count:].any():
            raise ValueError(f"a register has more than its {count} bits")
        return unpacked[..., :count]

    arrays = {}
    for name, field in fields.items():
        if isinstance(field, np.ndarray) or (isinstance(field, dict) and field.get("__type__") == "ndarray"):
            arrays[name] = _npy(_value(field), "c") if isinstance(field, dict) else _Array(field.shape, field.copy)
            if len(arrays[name].shape) < len(sweep) + 2:
                raise InputError(f"It {AVERAGED}")
            continue
        stored = _value(field) if isinstance(field, dict) else {"array": field.array, "num_bits": field.num_bits}
        array, count = stored["array"], stored["num_bits"]
        packed = _npy(_value(array)) if isinstance(array, dict) else _Array(array.shape, partial(np.asarray, array))
        if packed.shape[-1] != -(-count // 8):
            raise ValueError(f"the register {name} has {packed.shape[-1]} bytes for {count} bits")
        arrays[name] = _Array((*packed.shape[:-1], count), partial(bits, packed, count))
    return _split(arrays, pooled=False)


def _executor_item(arrays: dict[str, _Array]) -> list[CircuitResult]:
    """Read one item of an Executor's result.

    Twirling flips some results on purpose and lists which, so those are flipped back. All its randomisations count as
    one circuit.
    """

    def undone(name: str) -> np.ndarray:
        bits, flips = arrays[name].read(), arrays.get(_FLIPS + name)
        if bits.dtype.kind != "c":
            return as_bytes(bits if flips is None else bits ^ flips.read(), 1, f"The register {name}")
        return bits

    names = [name for name in arrays if not name.startswith((_FLIPS, "pauli_signs"))]
    twirled = any(name.startswith(_FLIPS) for name in arrays)
    if any(name.endswith("_avg_iq") or len(arrays[name].shape) < 2 for name in names):
        raise InputError(f"It {AVERAGED}")
    if twirled and any(name.endswith("_iq") for name in names):
        raise InputError("Its IQ points were measured with twirling, which cannot be undone. Run the job without it.")
    return _split({name: _Array(arrays[name].shape, partial(undone, name)) for name in names}, pooled=twirled)


def _split(arrays: dict[str, _Array], *, pooled: bool) -> list[CircuitResult]:
    """Split arrays of shape (..., shots, bits) into circuits.

    The leading axes sweep parameters, so each place on them is one.
    """
    shapes = {array.shape[:-1] for array in arrays.values()}
    if len(shapes) != 1:
        raise ValueError("its registers differ in their numbers of shots" if shapes else "it has no registers")
    *sweep, shots = shapes.pop()
    check_size(math.prod(sweep) * shots * sum(array.shape[-1] for array in arrays.values()))
    count, shots = (1, math.prod(sweep) * shots) if pooled else (math.prod(sweep), shots)
    if count > _MOST_CIRCUITS:
        raise ValueError(f"it has more than {_MOST_CIRCUITS:,} circuits")

    def read(array: _Array, index: int) -> np.ndarray:
        return array.read().reshape(count, shots, array.shape[-1])[index]

    return [
        CircuitResult({name: Register(a.shape[-1], partial(read, a, index)) for name, a in arrays.items()}, shots)
        for index in range(count)
    ]


def _npy(encoded: str, kind: str = "u") -> _Array:
    """Read an array that is stored as base64 of zlib of a .npy file. At first only its header is unpacked."""
    compressed = base64.b64decode(encoded)
    head = io.BytesIO(_inflated(compressed, _NPY_HEADER_BYTES))
    shape, by_column, dtype = read_header(head)
    if dtype.kind != kind or (kind == "u" and dtype != np.uint8) or min(shape) < 0:
        raise ValueError(f"a register holds {dtype} of shape {shape}, neither packed bits nor IQ points")
    size = _checked_bytes(math.prod(shape), dtype.itemsize, compressed)

    def read() -> np.ndarray:
        data = _whole(compressed, head.tell() + size)
        return np.frombuffer(data, dtype, offset=head.tell()).reshape(shape, order="F" if by_column else "C")

    return _Array(shape, read)


def _tensor(tensor: dict[str, Any]) -> _Array:
    """Read an Executor's array: IQ points, or bits with no padding between shots. Newer versions compress it."""
    shape, data, kind = tuple(tensor["shape"]), base64.b64decode(tensor["data"]), tensor.get("dtype")
    count, points = math.prod(shape), _POINT_TYPES.get(str(kind))
    size = _checked_bytes(count, np.dtype(points).itemsize if points else 1 / 8, data)

    def read() -> np.ndarray:
        if kind != "bool" and not points:
            raise ValueError(f"a register holds {kind}, neither bits nor IQ points")
        try:
            packed = _whole(data, size)
        except (zlib.error, ValueError):
            packed = data
        if len(packed) != size:
            raise ValueError(f"a register of shape {shape} has {len(packed)} bytes")
        if points:
            return np.frombuffer(packed, points).reshape(shape)
        return np.unpackbits(np.frombuffer(packed, np.uint8), count=count, bitorder="little").reshape(shape)

    return _Array(shape, read)


def _checked_bytes(count: int, bytes_each: float, compressed: bytes) -> int:
    """Return the size of an array in bytes, once it is known to be safe to unpack."""
    check_size(count)
    size = math.ceil(count * bytes_each)
    if size > _MOST_COMPRESSION * len(compressed):
        check_size(size, "bytes")
    return size


def _inflated(compressed: bytes, most: int) -> bytes:
    return zlib.decompressobj().decompress(compressed, most)


def _whole(compressed: bytes, size: int) -> bytes:
    """Unpack data of a known size. Reading to the end of the stream makes zlib verify its checksum."""
    stream = zlib.decompressobj()
    data = stream.decompress(compressed, size + 1)
    if len(data) != size or not stream.eof:
        raise ValueError("a register is not of the size that it declares")
    return data


def _experiment(data: Mapping[str, Any], header: Mapping[str, Any], width: int) -> CircuitResult:
    sizes = {str(name): size for name, size in header.get("creg_sizes") or ()}
    if "counts" not in data and "memory" not in data:  # The REST API's form: hexadecimal samples for each register.
        each_one = {name: _strings(each["samples"], None, each["num_bits"]) for name, each in data.items()}
        (shots,) = {part.shots for part in each_one.values()}
        return CircuitResult({name: part.registers["0"] for name, part in each_one.items()}, shots)
    width = sum(sizes.values()) or header.get("memory_slots") or width
    if data.get("memory") and not isinstance(data["memory"][0], str):
        points = np.array(data["memory"], float) @ [1, 1j]
        if points.ndim != 2:
            raise InputError(f"It {AVERAGED} With backend.run, give meas_return='single'.")
        ends = np.cumsum(list((sizes := sizes or {"0": points.shape[1]}).values()))[:-1]
        parts = dict(zip(sizes, np.split(points, ends, axis=1), strict=True))
        return CircuitResult({name: Register(part.shape[1], part.copy) for name, part in parts.items()}, len(points))
    if data.get("memory"):
        return _strings(data["memory"], None, width, sizes)
    counts = dict(sorted(data["counts"].items()))
    if not counts:
        raise ValueError("it has no counts of shots")
    return _strings(list(counts), list(map(_count, counts.values())), width, sizes)


def _count(written: Any) -> int:
    """Read a count of shots, which may be written as 90, 90.0 or "90"."""
    if not (count := float(written)).is_integer() or count < 0:
        raise InputError(f"It has the count {written}, so may hold probabilities. Give the numbers of shots.")
    return int(count)


def _strings(
    texts: list[str], counts: list[int] | None, width: int, sizes: dict[str, int] | None = None
) -> CircuitResult:
    """Read shots that are written as text.

    Clbit 0 is rightmost, and the last register comes first. Registers with no names are called 0, 1 and so on.
    """
    shots = len(texts) if counts is None else sum(counts)
    if texts[0].startswith("0x"):
        check_size(len(texts) * width)
        texts = [f"{int(text, 16):0{width}b}" for text in texts]
    else:
        sizes = sizes or {str(k): len(part) for k, part in enumerate(reversed(texts[0].split()))}
        texts = ["".join(text.split()) for text in texts]
    sizes = sizes or {"0": width}
    total = sum(sizes.values())
    for text in texts:
        if len(text) != total or text.strip("01"):
            raise ValueError(f"the shot {text[:40]!r} is not {total} bits")
    bits = (np.frombuffer("".join(texts).encode(), np.uint8) - ord("0")).reshape(-1, total)[:, ::-1]
    parts = np.split(bits, np.cumsum(list(sizes.values()))[:-1], axis=1)
    registers = {
        name: Register(part.shape[1], partial(np.repeat, part, counts or 1, axis=0))
        for name, part in zip(sizes, parts, strict=True)
    }
    return CircuitResult(registers, shots, in_time_order=counts is None)
