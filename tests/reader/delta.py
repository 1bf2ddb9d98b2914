"""Delta instructions, from docs/format/delta.md."""

from wire import Cursor, require, unzigzag

WORD = 2**32
PLAIN, RELATIVE = 0, 2


class Machine:
    def __init__(self, source):
        self.source, self.target = source, bytearray()
        self.next, self.mode, self.last, self.recent = 0, PLAIN, 0, [0] * 32
        self.fine, self.coarse = {}, {}
        self.origin = self.to = self.at = self.named = None

    def insert(self, code):
        length = code.varint(4)
        self.target += code.take(length)
        self.next += length
        self.to = None

    def copy(self, code):
        length = code.varint(4)
        self.origin = self.next + unzigzag(code.varint(4))
        self.next = self.origin + length
        require(0 <= self.origin and self.next <= len(self.source), "a copy is outside its source")
        self.to, self.at, self.named = len(self.target), 0, None
        self.target += self.source[self.origin : self.next]

    def edit(self, opcode, code):
        require(self.to is not None, "an edit follows no copy")
        if opcode < 0xC0:
            self.at += opcode
            self.patch()
        elif opcode < 0xE0:
            self.name(self.recent.pop(opcode - 0xC0))
        elif opcode < 0xE4:
            shift = int.from_bytes(code.take(opcode - 0xDF), "little", signed=True)
            self.recent.pop()
            self.name(shift + (self.to - self.origin if self.mode == RELATIVE else 0))
        elif opcode < 0xE7:
            self.mode = opcode - 0xE4
        elif opcode == 0xE7:
            self.at += 192 * code.varint(4)
            self.overwrite(b"")
        else:
            self.at += code.varint(4)
            self.overwrite(code.take(opcode - 0xE9))

    def name(self, shift):
        self.named = shift % WORD
        self.recent.insert(0, self.named)

    def overwrite(self, new):
        place = self.to + self.at
        require(place + len(new) <= len(self.target), "an edit is past the end of its copy")
        self.target[place : place + len(new)] = new
        self.at += len(new)

    def patch(self):
        place = self.to + self.at
        address = int.from_bytes(self.target[place : place + 4], "little")
        if self.mode == RELATIVE:
            address = (address + self.origin + self.at) % WORD
        regions = [] if self.mode == PLAIN else [(self.fine, address >> 7), (self.coarse, address >> 14)]
        shifts = [] if self.named is None else [self.named]
        for table, region in regions:
            held, shift = table.get(region % 256, (None, None))
            if held == region:
                shifts.append(shift)
        self.named, self.last = None, (shifts + [self.last])[0]
        word = address + self.last - (place if self.mode == RELATIVE else 0)
        self.overwrite((word % WORD).to_bytes(4, "little"))
        for table, region in regions:
            table[region % 256] = (region, self.last)


def apply(instructions, source):
    code, machine = Cursor(instructions), Machine(source)
    while not code.done():
        opcode = code.u8()
        if opcode == 0xE9:
            machine.insert(code)
        elif opcode == 0xE8:
            machine.copy(code)
        else:
            machine.edit(opcode, code)
    return bytes(machine.target)
