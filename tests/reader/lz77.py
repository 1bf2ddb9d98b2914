"""Codec 1, from docs/format/lz77.md."""

from wire import Cursor, require

LONGEST_WORD = 11


class Bits:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, count):
        first, skip = divmod(self.at, 8)
        self.at += count
        require(self.bytes_used() <= len(self.data), "a bit string is cut short")
        return int.from_bytes(self.data[first : first + 5], "little") >> skip & (1 << count) - 1

    def unary(self):
        zeros = 0
        while not self.take(1):
            zeros += 1
        return zeros

    def bytes_used(self):
        return (self.at + 7) // 8


def change_code(payload, lengths):
    bits = Bits(memoryview(payload.data)[payload.at :])
    symbol = 0
    while True:
        width = bits.unary()
        require(width <= 8, "a gap between code changes is too wide")
        symbol += 2**width + bits.take(width) - 1
        require(symbol <= 256, "a code change is past the last symbol")
        if symbol == 256:
            break
        shorter, size = bits.take(1), bits.unary() + 1
        lengths[symbol] += -size if shorter else size
        require(1 <= lengths[symbol] <= LONGEST_WORD + 1, "a code length is out of range")
        symbol += 1
    payload.take(bits.bytes_used())


def word_table(lengths):
    """For each value of the next 11 bits, highest first: the word's length and its symbol."""
    words = sorted((length, symbol) for symbol, length in enumerate(lengths) if length <= LONGEST_WORD)
    table = [word for word in words for _ in range(2 ** (LONGEST_WORD - word[0]))]
    require(len(table) == 2**LONGEST_WORD, "a code is not complete")
    return table


def read_lane(lane, count, table):
    bits = "".join(f"{byte:08b}"[::-1] for byte in lane)
    symbols, at = bytearray(), 0
    for _ in range(count):
        length, symbol = table[int(bits[at : at + LONGEST_WORD].ljust(LONGEST_WORD, "0"), 2)]
        symbols.append(symbol)
        at += length
    require((at + 7) // 8 == len(lane), "a lane does not end in its last byte")
    return symbols


def read_stream(payload, lengths):
    count, mode = divmod(payload.varint(3), 4)
    require(count <= 262_144 and mode != 3, "a stream has a bad header")
    if mode == 0:
        return payload.take(count)
    if mode == 1:
        return payload.take(1) * count
    change_code(payload, lengths)
    table = word_table(lengths)
    sizes = [payload.varint(3) for _ in range(4)]
    counts = [count // 4] * 3 + [count - count // 4 * 3]
    return b"".join(read_lane(payload.take(size), n, table) for size, n in zip(sizes, counts))


def extension(stream):
    value = stream.u8()
    return value if value < 255 else int.from_bytes(stream.take(3), "little")


def next_offset(symbol, recent, extra):
    if symbol < 3:
        offset = recent.pop(symbol)
    else:
        require(8 <= symbol <= 199, "an offset symbol is out of range")
        width = symbol // 8 - 1
        offset = (2**width + extra.take(width)) * 8 + symbol % 8 - 7
        recent.pop()
    recent.insert(0, offset)
    return offset


def decode(data, plain_length):
    payload, output = Cursor(data), bytearray()
    recent, codes = [1, 2, 4], [[LONGEST_WORD + 1] * 256 for _ in range(5)]
    while not payload.done():
        streams = [read_stream(payload, lengths) for lengths in codes]
        literals, tokens, more_literals, more_match, offsets = map(Cursor, streams)
        extra = Bits(payload.take(payload.varint(3)))
        before = len(output)
        for token in tokens.rest():
            count, length = token % 8, token // 8 + 2
            count += extension(more_literals) if count == 7 else 0
            length += extension(more_match) if length == 33 else 0
            offset = next_offset(offsets.u8(), recent, extra)
            output += literals.take(count)
            require(offset <= len(output) <= plain_length - length, "a match is outside the block")
            start = len(output) - offset
            output += (output[start : start + length] * (length // offset + 1))[:length]
        output += literals.rest()
        used_up = more_literals.done() and more_match.done() and offsets.done()
        require(used_up and extra.bytes_used() == len(extra.data), "a section has bytes left over")
        require(len(output) > before, "a section is empty")
    return output
