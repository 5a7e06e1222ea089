"""Frames of wire protocol 1: a topic, a space and a MessagePack map."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Mapping
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import msgpack
import numpy as np

from streamqt.checks import check_dim, hermitian
from streamqt.errors import InputError
from streamqt.stream.wire import limits

VERSION = 1
Source = str | int | bytes
Key = tuple[Source, int]
Fields = dict[str, Any]

METADATA = ("plan", "tags", "target", "prepared")
_SMALL_BYTES = 2**16
_UNUSUAL = frozenset(("skip_nan", *METADATA))
_KINDS = "i1 i2 i4 i8 u1 u2 u4 u8 f2 f4 f8 c8 c16".split()  # noqa: SIM905
_DTYPES = {order + kind: np.dtype(order + kind) for kind in _KINDS for order in ("<", ">", "|", "=", "")}
_DTYPES |= {dtype.name: np.dtype(dtype.name) for dtype in _DTYPES.values()}


class Samples(NamedTuple):
    """skip_nan: the sender means NaN as a missing sample, and some of `values` are.

    metadata: those of the fields in METADATA that the message has, not yet checked.
    """

    source: Source
    shot: int
    start: int
    values: np.ndarray
    sigma: float | np.ndarray | None
    time: float | None
    skip_nan: bool = False
    metadata: Fields | None = None

    @property
    def present(self) -> int:
        """How many samples this holds."""
        return int(np.count_nonzero(~np.isnan(self.values))) if self.skip_nan else len(self.values)


class Operators(NamedTuple):
    source: Source
    shot: int | None
    start: int
    operators: np.ndarray


class End(NamedTuple):
    source: Source
    shot: int
    sent: int


def brief(value: Any) -> str:
    """A sender's value, short and free of control characters, to quote in an error."""
    return reprlib.repr(value[:40] if isinstance(value, bytes) else value)[:80]


@cache
def _code(dtype: np.dtype) -> str:
    return dtype.str


def encode_array(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"dtype": _code(value.dtype), "shape": value.shape, "data": value.tobytes()}
    if isinstance(value, np.generic):
        return value.item()
    raise InputError(f"{brief(value)} cannot be sent in a message")


def pack(fields: Mapping[str, Any]) -> bytes:
    """A versioned map, with NumPy arrays as {dtype, shape, data}."""
    return msgpack.packb({"v": VERSION, **fields}, default=encode_array, unicode_errors="replace")


def packer() -> Callable[[Fields], bytes]:
    """A quicker `pack` for one thread, of fields that have their version already."""
    # Any handling of bad text would double the cost of every key.
    quick = msgpack.Packer(default=encode_array).pack

    def packed(fields: Fields) -> bytes:
        try:
            return quick(fields)  # type: ignore[no-any-return]
        except UnicodeError:
            return pack(fields)

    return packed


def encode(topic: str, fields: Mapping[str, Any]) -> bytes:
    return topic.encode() + b" " + pack(fields)


def _unpack_bounded(body: bytes) -> Any:
    if len(body) < _SMALL_BYTES:
        try:
            return msgpack.unpackb(body, max_array_len=1024, max_ext_len=0)
        except ValueError:
            pass
    # One byte on the wire can become a Python object of sixty, and a header can promise what never comes.
    room = limits.LIST_ITEMS

    def counted(container: Any) -> Any:
        nonlocal room
        room -= len(container) + 4
        if room < 0:
            raise InputError(f"it lists more than {limits.LIST_ITEMS:,} items: send an array")
        return container

    scanner = msgpack.Unpacker(max_buffer_size=len(body))
    scanner.feed(body)
    scanner.skip()
    return msgpack.unpackb(
        body,
        max_array_len=limits.LIST_ITEMS,
        max_map_len=1024,
        max_ext_len=0,
        list_hook=counted,
        object_hook=counted,
    )


def unpack(body: bytes) -> dict[str, Any]:
    """The map in bytes that anyone may have sent."""
    try:
        fields = _unpack_bounded(body)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        cause = str(error)[:120] or type(error).__name__
        raise InputError(f"the message is not MessagePack that this protocol allows ({cause})") from None
    if type(fields) is not dict:
        raise InputError(f"the message must be a MessagePack map, got {brief(fields)}")
    if fields.get("v") != VERSION:
        raise InputError(f"the protocol version v must be {VERSION}, got {brief(fields.get('v'))}")
    return fields


def _restore(fields: dict[str, Any]) -> Any:
    if len(fields) == 3 and type(fields.get("data")) is bytes:
        return decode_array(fields, "an array")
    return fields


def unpack_arrays(body: bytes) -> dict[str, Any]:
    """A map that a service wrote, with its arrays as read-only NumPy arrays."""
    try:
        fields = msgpack.unpackb(body, object_hook=_restore)
    except (ValueError, TypeError) as error:
        raise InputError(f"not a streamqt message ({str(error)[:120]})") from None
    if type(fields) is not dict or fields.get("v") != VERSION:
        raise InputError(f"not a message of streamqt's protocol version {VERSION}")
    return fields


def decode(frame: bytes) -> tuple[str, dict[str, Any]]:
    """The topic and fields of a service's output."""
    topic, _, body = frame.partition(b" ")
    return topic.decode(errors="replace"), unpack_arrays(body)


def _from_lists(items: list[Any], name: str) -> np.ndarray:
    shape = [len(items)]
    while (kinds := set(map(type, items))) == {list} and len(shape) < 3:
        lengths = set(map(len, items))
        if len(lengths) > 1:
            raise InputError(f"{name} has rows of different lengths")
        shape.append(lengths.pop())
        items = list(chain.from_iterable(items))
    if not kinds <= {int, float}:
        raise InputError(f"{name} must hold only numbers")
    return np.array(items, dtype=float).reshape(shape)


def decode_array(value: Any, name: str) -> np.ndarray:
    """A view of a {dtype, shape, data} map, or the array of a plain list."""
    if type(value) is list:
        return _from_lists(value, name)
    if type(value) is not dict:
        raise InputError(f"{name} must be a list of numbers or {{dtype, shape, data}}, got {brief(value)}")
    code, shape, data = value.get("dtype"), value.get("shape"), value.get("data")
    dtype = _DTYPES.get(code) if type(code) is str else None
    if dtype is None:
        raise InputError(f"the dtype of {name} must be a number type such as '<f8', got {brief(code)}")
    if type(shape) is not list or len(shape) > 3:
        raise InputError(f"the shape of {name} must be a list of up to three lengths, got {brief(shape)}")
    shape = [_index(length, "a length in shape") for length in shape]
    if type(data) is not bytes:
        raise InputError(f"the data of {name} must be MessagePack bin, got {brief(data)}")
    if math.prod(shape) * dtype.itemsize != len(data) or (not data and sum(shape) > limits.LIST_ITEMS):
        raise InputError(
            f"{name} has shape {shape} and dtype {code}, which does not fit its {len(data)} bytes"
        )
    array = np.frombuffer(data, dtype)
    return array if len(shape) == 1 else array.reshape(shape)


def _index(value: Any, name: str) -> int:
    if type(value) is int and 0 <= value < 2**63:
        return value
    # MATLAB and LabVIEW send whole numbers as doubles.
    if type(value) is float and value.is_integer() and 0 <= value <= 2**53:
        return int(value)
    raise InputError(f"{name} must be a whole number, zero or more, got {brief(value)}")


def _sample_index(value: Any, name: str) -> int:
    if (index := _index(value, name)) > limits.SHOT_SAMPLES:
        raise InputError(f"{name} is {index:,}, past the limit of {limits.SHOT_SAMPLES:,} samples in a shot")
    return index


def parse_shot(fields: Mapping[str, Any]) -> int:
    return _index(fields.get("shot"), "shot")


def parse_source(fields: Mapping[str, Any]) -> Source:
    source: Any = fields.get("source")
    if (type(source) in (str, bytes) and len(source) <= limits.SOURCE_CHARACTERS) or type(source) is int:
        return source
    if type(source) is float:
        return _index(source, "source")
    raise InputError(
        f"source must be an integer or up to {limits.SOURCE_CHARACTERS} characters, got {brief(source)}"
    )


def _sent_at(time: Any) -> float | None:
    return time if type(time) is float and 0 < time < 1e11 else None


def _numbers(value: Any, name: str) -> np.ndarray:
    array = decode_array(value, name)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _sigma(value: Any, count: int) -> float | np.ndarray:
    if type(value) in (int, float) and 1e-40 <= value <= 1e40:
        return float(value)
    sigma = np.array(float(value)) if type(value) in (int, float) else _numbers(value, "sigma")
    if sigma.dtype.kind == "c":
        raise InputError("sigma must be real: for complex values it is the error of each quadrature")
    if sigma.shape not in ((), (1,), (count,)):
        raise InputError(
            f"sigma must be one number or one for each of {count} values, got shape {sigma.shape}"
        )
    if not (good := (sigma >= 1e-40) & (sigma <= 1e40)).all():
        raise InputError(f"sigma must be finite and above zero (1e-40 to 1e40), got {sigma[~good].flat[0]}")
    return float(sigma.flat[0]) if sigma.min() == sigma.max() else sigma


def _samples(fields: dict[str, Any]) -> Samples:
    values = _numbers(fields.get("values"), "values")
    if values.ndim != 1 or not len(values):
        raise InputError(f"values must have shape (n,) with n ≥ 1, got {values.shape}")
    sigma, time = fields.get("sigma"), fields.get("time")
    return Samples(
        parse_source(fields),
        parse_shot(fields),
        _sample_index(fields.get("start"), "start"),
        values,
        None if sigma is None else _sigma(sigma, len(values)),
        _sent_at(time),
        fields.get("skip_nan") == 1 and bool(np.isnan(values).any()),
        {name: fields[name] for name in METADATA if fields.get(name) is not None} or None,
    )


def _operators(fields: dict[str, Any]) -> Operators:
    operators = decode_array(fields.get("operators"), "operators")
    if operators.ndim != 3 or not len(operators):
        raise InputError(f"operators must have shape (n, d, d) with n ≥ 1, got {operators.shape}")
    check_dim(operators.shape[-1])
    if 16 * operators.size > 2 * limits.MESSAGE_BYTES:
        raise InputError(f"operators has {operators.size:,} elements, past the limit: send smaller blocks")
    return Operators(
        parse_source(fields),
        None if fields.get("shot") is None else parse_shot(fields),
        _sample_index(fields.get("start"), "start"),
        hermitian(operators, "operators", stack=True),
    )


def _end(fields: dict[str, Any]) -> End:
    return End(parse_source(fields), parse_shot(fields), _sample_index(fields.get("count"), "count"))


_PARSERS: dict[bytes, Callable[[dict[str, Any]], Samples | Operators | End]] = {
    b"samples": _samples,
    b"operators": _operators,
    b"end": _end,
}


def _usual_samples(frame: bytes) -> Samples | None:
    """A short chunk of doubles that needs no conversion, by the shortest way. None for all else."""
    try:
        fields = msgpack.unpackb(frame[8:], max_array_len=1024, max_ext_len=0)
        source, shot, start, array = fields["source"], fields["shot"], fields["start"], fields["values"]
        values, time = np.frombuffer(array["data"]), fields.get("time")
        usual = fields["v"] == VERSION and array["dtype"] == "<f8" and array["shape"] == [len(values)] != [0]
    except (ValueError, TypeError, KeyError, IndexError, msgpack.UnpackException):
        return None
    if not (
        usual and type(source) is str and type(shot) is type(start) is int and _UNUSUAL.isdisjoint(fields)
    ):
        return None
    if not (
        len(source) <= limits.SOURCE_CHARACTERS and 0 <= shot < 2**63 and 0 <= start <= limits.SHOT_SAMPLES
    ):
        return None
    sigma = fields.get("sigma")
    sigma = None if sigma is None else _sigma(sigma, len(values))
    return tuple.__new__(Samples, (source, shot, start, values, sigma, _sent_at(time), False, None))


def parse_input(frame: bytes) -> Samples | Operators | End:
    """Check and decode a producer's frame. Whoever takes in the values checks that they are finite."""
    if len(frame) < _SMALL_BYTES and frame[:8] == b"samples " and (usual := _usual_samples(frame)):
        return usual
    if len(frame) > limits.MESSAGE_BYTES:
        raise InputError(
            f"the message is too large: {len(frame):,} bytes, past the size limit of {limits.MESSAGE_BYTES:,}"
        )
    topic, space, body = frame.partition(b" ")
    parser = _PARSERS.get(topic)
    if parser is None or not space:
        raise InputError(
            "a message must be one frame: the topic (samples, operators or end), a space and a map; "
            f"this one begins {brief(frame)}"
        )
    return parser(unpack(body))
