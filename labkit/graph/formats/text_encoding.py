"""From text in any common encoding, with any line ends, to plain UTF-8."""

import codecs

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, since UTF-16's mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NO_BREAK_SPACE = b"\xc2\xa0"
SAMPLE_BYTES = 400  # enough to recognize UTF-16 without its mark
# In UTF-16, each ASCII character has a zero beside it, and most of a graph's
# file is ASCII.
SHARE_OF_ZEROS = 0.7

# "surrogateescape" turns a byte that is not UTF-8 into 0xDC00 + byte. Only
# these are translated, so that one stray byte spoils nothing else.
WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by a zero beside most characters."""
    for mark, name in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    even = start[0:SAMPLE_BYTES:2]
    odd = start[1:SAMPLE_BYTES:2]
    if 0 not in even and _mostly_zeros(odd):
        return "utf-16-le"
    if 0 not in odd and _mostly_zeros(even):
        return "utf-16-be"
    return None


def _mostly_zeros(data: bytes) -> bool:
    return data.count(0) > SHARE_OF_ZEROS * len(data)


def plain_lines(block: bytes) -> bytes:
    """End all lines in \\n, and replace characters that cannot be seen."""
    if b"\r" in block:
        for line_end in (b"\r\r\n", b"\r\n", b"\r"):
            block = block.replace(line_end, b"\n")
    if not block.isascii():
        block = block.replace(NO_BREAK_SPACE, b" ")
        block = block.replace(codecs.BOM_UTF8, b"")
    return block
