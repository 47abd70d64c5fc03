"""The stream's compression. The caller gives every size, and the message must agree with it."""

import struct

import imagecodecs

from sparse4d.drivers._series import BadFrameError

_PREFIX = struct.Struct(">QI")  # the whole size and the block size, in bytes
DEFAULT_BLOCK_BYTES = 8192


def inflate_lz4(packed: bytes, size: int) -> bytes | bytearray:
    """Decode one bare LZ4 block of `size` bytes."""
    try:
        raw = imagecodecs.lz4_decode(packed, out=size)
    except (imagecodecs.Lz4Error, ValueError):
        raise BadFrameError("a frame's LZ4 data are damaged") from None
    if len(raw) != size:
        raise BadFrameError(f"an LZ4 block holds {len(raw)} bytes instead of {size}")
    return raw


def inflate_framed_lz4(packed: bytes, size: int) -> bytes:
    """Decode LZ4 in the framing of HDF5's filter, which stores a block that would not shrink."""
    blocks, rest = _split(packed, size, _block_bytes(packed, size))
    if rest:
        raise BadFrameError(f"{len(rest)} bytes follow a frame's last LZ4 block")
    return b"".join(
        block if len(block) == length else inflate_lz4(block, length) for block, length in blocks
    )


def inflate_bslz4(packed: bytes, size: int, element_bytes: int) -> bytes:
    """Decode bitshuffle and LZ4. Fewer than eight elements at the end are stored as they are."""
    block_bytes, group_bytes = _block_bytes(packed, size), 8 * element_bytes
    if element_bytes not in (1, 2, 4) or block_bytes % group_bytes or size % element_bytes:
        raise BadFrameError(f"cannot unshuffle {element_bytes}-byte elements in these blocks")
    blocks, rest = _split(packed, size - size % group_bytes, block_bytes)
    if len(rest) != size % group_bytes:
        raise BadFrameError(f"{len(rest)} bytes follow a frame's last LZ4 block")
    shuffled = b"".join([*(inflate_lz4(block, length) for block, length in blocks), rest])
    # A block longer than the frame is the frame, and the library allocates by this number.
    elements = min(block_bytes, max(size - len(rest), group_bytes)) // element_bytes
    return bytes(
        imagecodecs.bitshuffle_decode(shuffled, itemsize=element_bytes, blocksize=elements)
    )


def _block_bytes(packed: bytes, size: int) -> int:
    if len(packed) < _PREFIX.size:
        raise BadFrameError(f"a compressed frame has only {len(packed)} bytes")
    declared, block_bytes = _PREFIX.unpack_from(packed)
    # LiberTEM's simulator leaves both at zero.
    if declared not in (0, size):
        raise BadFrameError(f"a frame declares {declared} bytes, but its shape needs {size}")
    return block_bytes or DEFAULT_BLOCK_BYTES


def _split(packed: bytes, size: int, block_bytes: int) -> tuple[list[tuple[bytes, int]], bytes]:
    """Return each block with its decoded length, and what follows the last."""
    at, blocks = _PREFIX.size, []
    for start in range(0, size, block_bytes):
        end = at + 4 + int.from_bytes(packed[at : at + 4], "big")
        if end > len(packed):
            raise BadFrameError("a compressed frame is cut short")
        blocks.append((packed[at + 4 : end], min(block_bytes, size - start)))
        at = end
    return blocks, packed[at:]
