"""Undoes filter 1 (docs/format/lz77.md) and filter 2 (docs/format/strong.md), in place."""

import struct

from wire import require


def undo_e8e9(block):
    i = 1
    while i + 5 <= len(block):
        relative_to_rip = block[i - 1] in (0x89, 0x8B, 0x8D, 0x8F) and block[i] & 0xC7 == 0x05
        if block[i] not in (0xE8, 0xE9) and not relative_to_rip:
            i += 1
            continue
        if block[i + 4] in (0x00, 0xFF):
            value = (int.from_bytes(block[i + 1 : i + 5], "little") - (i + 5)) % 2**25
            block[i + 1 : i + 4] = (value % 2**24).to_bytes(3, "little")
            block[i + 4] = 0xFF if value >= 2**24 else 0x00
        i += 5


def add_up(samples, lag, modulus):
    for i in range(lag, len(samples)):
        samples[i] = (samples[i] + samples[i - lag]) % modulus


def undo_stride(block, parameter):
    mode, stride = parameter // 32, parameter % 32 + 1
    if mode < 2:
        for lag in [stride] if mode == 0 else [1, stride]:
            add_up(block, lag, 2**8)
        return
    require(mode < 6 and stride % 2 == 0, "the stride filter has a bad parameter")
    start = min(mode % 2, len(block))
    layout = f"<{(len(block) - start) // 2}H"
    words = [word >> 1 ^ 0xFFFF * (word & 1) for word in struct.unpack_from(layout, block, start)]
    for _ in range(mode // 2):
        add_up(words, stride // 2, 2**16)
    struct.pack_into(layout, block, start, *words)
