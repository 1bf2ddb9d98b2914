"""The encodings under "Notation" in repo-format.md."""


class Refused(Exception):
    """The repository breaks a rule of the format, or uses a part that this reader lacks."""


def require(condition, problem):
    if not condition:
        raise Refused(problem)


def unzigzag(number):
    return (number >> 1) ^ -(number & 1)


class Cursor:
    def __init__(self, data):
        self.data, self.at = data, 0

    def done(self):
        return self.at == len(self.data)

    def take(self, count):
        require(0 <= count <= len(self.data) - self.at, "a structure is cut short")
        self.at += count
        return bytes(self.data[self.at - count : self.at])

    def rest(self):
        return self.take(len(self.data) - self.at)

    def u8(self):
        return self.take(1)[0]

    def u32(self):
        return int.from_bytes(self.take(4), "little")

    def varint(self, most_bytes=10):
        value = 0
        for place in range(most_bytes):
            byte = self.u8()
            value |= (byte & 127) << 7 * place
            if byte < 128:
                return value
        raise Refused("a number is too long")

    def sized(self):
        return self.take(self.varint())

    def time(self):
        """Nanoseconds since 1970."""
        return unzigzag(self.varint()) * 10**9 + self.varint()

    def list_of(self, read):
        return [read(self) for _ in range(self.varint())]

    def all_of(self, read):
        items = []
        while not self.done():
            items.append(read(self))
        return items

    def fields(self):
        fields = dict(self.all_of(lambda field: (field.varint(), field.sized())))
        require(all(tag % 2 == 0 for tag in fields), "a field has an odd tag")
        return fields
