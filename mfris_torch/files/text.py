"""Text as editors, word processors and spreadsheets save it."""

import codecs

# Look-alikes that pasting brings: spaces, invisible marks, minus signs and quotes.
_LOOK_ALIKES = {
    **dict.fromkeys([0xA0, 0x202F, 0x205F, 0x3000, *range(0x2000, 0x200B)], " "),
    **dict.fromkeys([0x200B, 0x2060, 0xFEFF], ""),
    **dict.fromkeys([0x2212, 0x2013], "-"),
    **dict.fromkeys([0x201C, 0x201D], '"'),
    **dict.fromkeys([0x2018, 0x2019], "'"),
}


def decode(raw: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows' western code page, with any line ends."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            # Keys and numbers are ASCII, so a wrong guess of the code page harms only comments.
            text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_ascii(text: str) -> str:
    """`text` with look-alikes replaced by the characters that were meant."""
    return text.translate(_LOOK_ALIKES)
