"""What the tests of this folder share."""

import can
import numpy as np

from rt.io.can import frames as flag
from rt.io.captures import open_source

START = 1_700_000_000


def read(path, content=None):
    """The source, and its frames as (ns, id, flags, channel, data); a remote frame's length."""
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    source = open_source(path)
    found = []
    for frames in source.chunks():
        for time, number, flags, channel, length, data in flag.FRAME_STRUCT.iter_unpack(frames):
            assert not any(data[length:])
            data = length if flags & flag.REMOTE else data[:length]
            found.append((time, number, flags, source.channels[channel], data))
    return source, found


def mixed_messages(count, fd=True, seed=1):
    """Standard, extended, remote, error and FD frames on two channels, 1 ms apart."""
    random = np.random.default_rng(seed)
    messages = []
    for n in range(count):
        kind, extended = random.integers(10), bool(random.integers(2))
        is_fd = bool(fd and kind >= 8)
        length = int(random.choice([8, 12, 48, 64]) if is_fd else random.integers(9))
        message = can.Message(
            timestamp=START + n / 1000,
            arbitration_id=int(random.integers(1 << (29 if extended else 11))),
            is_extended_id=extended,
            is_remote_frame=bool(kind == 1),
            is_error_frame=bool(kind == 2 and n),
            is_fd=is_fd,
            bitrate_switch=bool(is_fd and kind == 9),
            dlc=0 if kind == 1 else length,
            data=None if kind == 1 else random.bytes(length),
            channel=int(random.integers(2)),
        )
        messages.append(message)
    return messages


def write_with_python_can(path, messages):
    with can.Logger(path) as logger:
        for message in messages:
            logger(message)
    return path


def essence(message):
    """What every format keeps of a python-can message."""
    if message.is_error_frame:
        return "error"
    return (
        message.arbitration_id,
        message.is_extended_id,
        message.is_remote_frame,
        bytes(message.data),
    )


def essence_of_ours(frame):
    _, number, flags, _, data = frame
    if flags & flag.ERROR:
        return "error"
    remote = bool(flags & flag.REMOTE)
    return number, bool(flags & flag.EXTENDED), remote, b"" if remote else data
