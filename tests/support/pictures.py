"""Small pictures for tests."""

import base64
import struct
import zlib


def png(width=1, height=1, padding=0):
    """A grey picture. `padding` adds that many bytes that show nothing."""

    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0))
    rows = chunk(b"IDAT", zlib.compress(bytes(width + 1) * height))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"paDd", bytes(padding)) + rows + chunk(b"IEND", b"")


def url_of(picture):
    return f"data:image/png;base64,{base64.b64encode(picture).decode()}"
