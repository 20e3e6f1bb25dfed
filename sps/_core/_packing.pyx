"""The two encodings of format 2, which docs/store.md describes. Stored files depend on them, so they never change.

*Numbers* are whole numbers in as many bits as the largest needs. A *column* is the values that differ, bit for bit,
from a guess. So a poor guess costs space, and never a value.
"""
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

import sys

import numpy as np

if sys.byteorder != "little":
    raise ImportError("sps needs a little-endian processor")

cdef enum:  # sizes
    MOST_BITS = 56  # A number of so many bits fits in one word, wherever in a byte it starts.
    SLOT_BITS = 15  # The largest hash table has 2^15 slots, and is never more than half full.
    N_SAMPLED = 16  # A column's usual value is sought among so many of its values.
    N_TRIED = 128  # If a column's first so many values all differ, a list of its distinct values will not save space.
    BLOCK = 12288  # So many bytes of rows stay in the cache while each of their columns is looked at.

USUAL = -1  # in place of the offset of a guess: the column's usual value is the guess for every row

ctypedef fused Word:
    uint8_t
    uint16_t
    uint32_t
    uint64_t


cdef struct Column:
    uint8_t* start
    Py_ssize_t stride  # bytes from one row's value to the next; 0 if one value stands for all rows


cdef struct Bits:  # where writing has got to
    uint8_t* byte
    uint64_t word  # the `count` bits that do not yet fill that byte
    int count


cdef struct Scratch:  # buffers for one column: its changed values, their places in the list, and the hash table
    uint64_t* values
    uint16_t* codes
    uint16_t* slots


def pack_numbers(const Word[::1] numbers):
    """Return the bytes of some whole numbers."""
    cdef Py_ssize_t index, n = numbers.shape[0]
    cdef uint64_t seen = 0
    with nogil:
        for index in range(n):
            seen |= numbers[index]
    cdef int bits = bits_of(seen)
    if bits > MOST_BITS:
        raise ValueError("a number is too large to pack")
    packed = np.zeros(size_of(n, bits) + 8, np.uint8)
    cdef uint8_t[::1] out = packed
    if n:
        with nogil:
            put_numbers(&numbers[0], n, bits, &out[0])
    return packed[:size_of(n, bits)]


def unpack_numbers(const uint8_t[::1] data, Py_ssize_t position, Word[::1] out):
    """Fill `out` from a position in the data, and return the position that follows."""
    cdef Word nothing
    cdef Word* numbers = &out[0] if out.shape[0] else &nothing
    check_position(data, position)
    with nogil:
        position = get_numbers(&data[0], data.shape[0], position, numbers, out.shape[0])
    return checked(position)


def pack_columns(const uint8_t[:, ::1] rows, const uint8_t[:, ::1] guesses, const int64_t[:, ::1] columns):
    """Return the bytes of a table that has rows.

    Each of `columns` is an offset in a row, a size, and the offset of its guess in a row of `guesses`. In place of
    that, USUAL takes one common value as the guess.
    """
    cdef Py_ssize_t index, n = rows.shape[0]
    check_columns(rows, guesses, columns)
    packed = np.empty(sum([n * columns[index, 1] + n // 8 + 32 for index in range(columns.shape[0])]) + 8, np.uint8)
    cdef uint8_t[::1] out = packed
    cdef uint64_t[::1] values = np.empty(n + 1, np.uint64)
    cdef uint16_t[::1] codes = np.empty(n, np.uint16), slots = np.empty(1 << SLOT_BITS, np.uint16)
    cdef Scratch scratch = Scratch(&values[0], &codes[0], &slots[0])
    cdef uint8_t[::1] is_exact = np.empty(columns.shape[0], np.uint8)
    # The columns without a guess are first copied out, since a pass for each would fetch all the rows again.
    cdef uint8_t[::1] copies = np.empty(n * rows.shape[1], np.uint8)
    cdef uint8_t* end = &out[0]
    cdef Column column, guess
    cdef int64_t size, source
    with nogil:
        look_through(rows, guesses, columns, &is_exact[0], &copies[0])
        for index in range(columns.shape[0]):
            if is_exact[index]:
                memset(end, 0, 4)  # This is the count of the values that differ.
                end += 4
                continue
            size, source = columns[index, 1], columns[index, 2]
            column = Column(<uint8_t*>&rows[0, columns[index, 0]], rows.shape[1])
            guess = Column(NULL, guesses.shape[1])
            if source >= 0:
                guess.start = <uint8_t*>&guesses[0, source]
            else:
                column = Column(&copies[n * columns[index, 0]], size)
            if size == 1:
                end = put_column(column, guess, n, <uint8_t*>scratch.values, scratch, end)
            elif size == 2:
                end = put_column(column, guess, n, <uint16_t*>scratch.values, scratch, end)
            elif size == 4:
                end = put_column(column, guess, n, <uint32_t*>scratch.values, scratch, end)
            else:
                end = put_column(column, guess, n, scratch.values, scratch, end)
    return packed[:end - &out[0]]


def unpack_columns(
    const uint8_t[::1] data,
    Py_ssize_t position,
    uint8_t[:, ::1] rows,
    const uint8_t[:, ::1] guesses,
    const int64_t[:, ::1] columns,
):
    """Undo `pack_columns`, and return the position that follows. `guesses` may be `rows` itself."""
    cdef Py_ssize_t index, n = rows.shape[0], length = data.shape[0]
    check_position(data, position)
    check_columns(rows, guesses, columns)
    cdef uint64_t[::1] values = np.empty(n, np.uint64)
    cdef uint16_t[::1] codes = np.empty(n, np.uint16)
    cdef Column column, guess
    cdef int64_t size, source
    with nogil:
        for index in range(columns.shape[0]):
            size, source = columns[index, 1], columns[index, 2]
            column = Column(&rows[0, columns[index, 0]], rows.shape[1])
            guess = Column(NULL, guesses.shape[1])
            if source >= 0:
                guess.start = <uint8_t*>&guesses[0, source]
            if size == 1:
                position = get_column(&data[0], length, position, column, guess, n, <uint8_t*>&values[0], &codes[0])
            elif size == 2:
                position = get_column(&data[0], length, position, column, guess, n, <uint16_t*>&values[0], &codes[0])
            elif size == 4:
                position = get_column(&data[0], length, position, column, guess, n, <uint32_t*>&values[0], &codes[0])
            else:
                position = get_column(&data[0], length, position, column, guess, n, &values[0], &codes[0])
            if position < 0:
                break
    return checked(position)


cdef check_position(const uint8_t[::1] data, Py_ssize_t position):
    checked(position if position < data.shape[0] else -1)


cdef checked(Py_ssize_t position):
    if position < 0:
        raise ValueError("a packed beam is cut short or garbled")
    return position


cdef check_columns(const uint8_t[:, ::1] rows, const uint8_t[:, ::1] guesses, const int64_t[:, ::1] columns):
    cdef Py_ssize_t index
    cdef int64_t offset, size, source
    if not 0 < rows.shape[0] == guesses.shape[0] < 2**32 or columns.shape[0] == 0 or columns.shape[1] != 3:
        raise ValueError("the arrays differ in shape")
    for index in range(columns.shape[0]):
        offset, size, source = columns[index, 0], columns[index, 1], columns[index, 2]
        if size not in (1, 2, 4, 8) or not 0 <= offset <= rows.shape[1] - size:
            raise ValueError("a column does not fit its row")
        if source >= 0 and source > guesses.shape[1] - size:
            raise ValueError("a guess does not fit its row")


cdef inline int bits_of(uint64_t number) noexcept nogil:
    cdef int bits = 0
    while number:
        number, bits = number >> 1, bits + 1
    return bits


cdef inline Py_ssize_t size_of(Py_ssize_t n, int bits) noexcept nogil:
    return 1 + (n * bits + 7) // 8


cdef uint8_t* put_numbers(const Word* numbers, Py_ssize_t n, int bits, uint8_t* out) noexcept nogil:
    """Write a byte for `bits`, and then the numbers, lowest bit first. It may overwrite 8 bytes past their end."""
    cdef Bits held = Bits(out + 1, 0, 0)
    cdef Py_ssize_t index, done = 0
    cdef uint64_t low, high
    out[0] = bits
    if 4 * bits <= MOST_BITS:  # Each step must wait for the last, so it takes as many numbers as fit in a word.
        done = n - n % 4
        for index in range(0, done, 4):
            low = numbers[index] | <uint64_t>numbers[index + 1] << bits
            high = numbers[index + 2] | <uint64_t>numbers[index + 3] << bits
            put_bits(&held, low | high << 2 * bits, 4 * bits)
    elif 2 * bits <= MOST_BITS:
        done = n - n % 2
        for index in range(0, done, 2):
            put_bits(&held, numbers[index] | <uint64_t>numbers[index + 1] << bits, 2 * bits)
    for index in range(done, n):
        put_bits(&held, numbers[index], bits)
    held.byte[0] = <uint8_t>held.word
    return out + size_of(n, bits)


cdef inline void put_bits(Bits* held, uint64_t number, int bits) noexcept nogil:
    cdef uint64_t word = held.word | number << held.count
    cdef int count = held.count + bits
    memcpy(held.byte, &word, 8)
    held.byte += count >> 3
    held.word, held.count = word >> (count & ~7), count & 7


cdef Py_ssize_t get_numbers(
    const uint8_t* data, Py_ssize_t length, Py_ssize_t position, Word* out, Py_ssize_t n
) noexcept nogil:
    """Undo `put_numbers`. Returns the position that follows, or -1 if the data are not sound."""
    if position >= length or data[position] > min(MOST_BITS, 8 * <int>sizeof(Word)):
        return -1
    cdef int bits = data[position]
    cdef Py_ssize_t index, bit, left = length - position - 1
    if position + size_of(n, bits) > length:
        return -1
    cdef const uint8_t* start = data + position + 1
    cdef uint64_t word, mask = (<uint64_t>1 << bits) - 1
    cdef Py_ssize_t n_whole = min(n, max(left - 8, 0) * 8 // max(bits, 1))  # These can load a whole word.
    for index in range(n_whole):
        bit = index * bits
        memcpy(&word, start + (bit >> 3), 8)
        out[index] = <Word>((word >> (bit & 7)) & mask)
    for index in range(n_whole, n):
        bit, word = index * bits, 0
        memcpy(&word, start + (bit >> 3), min(8, left - (bit >> 3)))
        out[index] = <Word>((word >> (bit & 7)) & mask)
    return position + size_of(n, bits)


cdef void look_through(
    const uint8_t[:, ::1] rows, const uint8_t[:, ::1] guesses, const int64_t[:, ::1] columns, uint8_t* is_exact,
    uint8_t* copies,
) noexcept nogil:
    """In one pass, mark the columns of 4 or 8 bytes that equal their guesses, and copy those that have no guess."""
    cdef Py_ssize_t first = 0, index, n, offset, size
    cdef Column column, guess
    for index in range(columns.shape[0]):
        is_exact[index] = columns[index, 1] >= 4 and columns[index, 2] >= 0
    while first < rows.shape[0]:
        n = min(BLOCK // rows.shape[1] + 1, rows.shape[0] - first)
        for index in range(columns.shape[0]):
            offset, size = columns[index, 0], columns[index, 1]
            column = Column(<uint8_t*>&rows[first, offset], rows.shape[1])
            if columns[index, 2] < 0:
                copy_column(column, n, size, copies + offset * rows.shape[0] + first * size)
            elif is_exact[index]:
                guess = Column(<uint8_t*>&guesses[first, columns[index, 2]], guesses.shape[1])
                if size == 4:
                    is_exact[index] = are_equal(column, guess, n, <uint32_t>0)
                else:
                    is_exact[index] = are_equal(column, guess, n, <uint64_t>0)
        first += n


cdef inline void copy_column(Column column, Py_ssize_t n, Py_ssize_t size, uint8_t* out) noexcept nogil:
    cdef Py_ssize_t index
    if size == 4:  # Nearly all columns have this size, and a copy of a fixed size needs no call.
        for index in range(n):
            memcpy(out + 4 * index, column.start + index * column.stride, 4)
    elif size == 1:
        for index in range(n):
            out[index] = column.start[index * column.stride]
    else:
        for index in range(n):
            memcpy(out + size * index, column.start + index * column.stride, size)


cdef inline bint are_equal(Column column, Column guess, Py_ssize_t n, Word differences) noexcept nogil:
    """Tell whether `n` values equal their guesses. `differences` is a zero, which tells the size of a value."""
    cdef Py_ssize_t index
    cdef Word value, guessed
    for index in range(n):
        memcpy(&value, column.start + index * column.stride, sizeof(Word))
        memcpy(&guessed, guess.start + index * guess.stride, sizeof(Word))
        differences |= value ^ guessed
    return differences == 0


cdef uint8_t* put_column(
    Column column, Column guess, Py_ssize_t n, Word* values, Scratch scratch, uint8_t* out
) noexcept nogil:
    """Write the usual value if there is no guess, how many values differ, a bit for each row, and those values."""
    if guess.start == NULL:
        put_usual(column, n, values, out)
        guess = Column(out, 0)
        out += sizeof(Word)
    cdef uint32_t n_changed = find_changed(column, guess, n, values, out + 4)
    memcpy(out, &n_changed, 4)
    out += 4
    if 0 < n_changed < n:
        out += (n + 7) // 8
    return put_values(values, n_changed, scratch, out) if n_changed else out


cdef inline void put_usual(Column column, Py_ssize_t n, Word* sampled, uint8_t* out) noexcept nogil:
    """Write the commonest of a few values from all along the column."""
    cdef Py_ssize_t index, other, count, most = 0, n_sampled = min(n, N_SAMPLED)
    for index in range(n_sampled):
        memcpy(&sampled[index], column.start + index * (n // n_sampled) * column.stride, sizeof(Word))
    for index in range(n_sampled):
        count = 0
        for other in range(n_sampled):
            count += sampled[other] == sampled[index]
        if count > most:
            most = count
            memcpy(out, &sampled[index], sizeof(Word))


cdef inline Py_ssize_t find_changed(
    Column column, Column guess, Py_ssize_t n, Word* values, uint8_t* flags
) noexcept nogil:
    """Collect the values that differ from their guesses, set their rows' bits in `flags`, and return their count."""
    cdef Py_ssize_t first, index, n_changed = 0
    cdef Word value, guessed
    cdef unsigned int byte
    for first in range(0, n, 8):
        byte = 0
        if guess.stride == 0 and first + 8 <= n and are_equal(
            Column(column.start + first * sizeof(Word), sizeof(Word)), Column(guess.start, 0), 8, <Word>0
        ):  # Many columns hold their usual value in nearly every row, so eight rows are tried at once.
            flags[first >> 3] = 0
            continue
        for index in range(first, min(first + 8, n)):
            memcpy(&value, column.start + index * column.stride, sizeof(Word))
            memcpy(&guessed, guess.start + index * guess.stride, sizeof(Word))
            values[n_changed] = value
            n_changed += value != guessed
            byte |= <unsigned int>(value != guessed) << (index - first)
        flags[first >> 3] = byte
    return n_changed


cdef inline uint8_t* put_values(const Word* values, Py_ssize_t n, Scratch scratch, uint8_t* out) noexcept nogil:
    """Write a count and so many values. If few are distinct, only those are listed, and numbers pick from the list."""
    cdef uint32_t n_listed = list_distinct(values, n, scratch, out + 4)
    if n_listed == 0 or n_listed * sizeof(Word) + size_of(n, bits_of(n_listed - 1)) >= n * sizeof(Word):
        n_listed = n
        memcpy(out + 4, values, n * sizeof(Word))
    memcpy(out, &n_listed, 4)
    out += 4 + n_listed * sizeof(Word)
    return put_numbers(scratch.codes, n, bits_of(n_listed - 1), out) if n_listed < n else out


cdef inline Py_ssize_t list_distinct(const Word* values, Py_ssize_t n, Scratch scratch, uint8_t* listed) noexcept nogil:
    """List the distinct values, and give each value its place there as a code. Returns their count; 0 if too many."""
    cdef int slot_bits = min(bits_of(n) + 2, SLOT_BITS)
    cdef Py_ssize_t index, slot, n_listed = 0, most = min(n // 2, 1 << (slot_bits - 1))
    cdef uint16_t place  # in the list, from 1
    cdef Word value, other
    memset(scratch.slots, 0, sizeof(uint16_t) << slot_bits)
    for index in range(n):
        value = values[index]
        slot = (value * <uint64_t>0x9E3779B97F4A7C15ULL) >> (64 - slot_bits)
        place = scratch.slots[slot]
        while place:
            memcpy(&other, listed + (place - 1) * sizeof(Word), sizeof(Word))
            if other == value:
                break
            slot = (slot + 1) & ((1 << slot_bits) - 1)
            place = scratch.slots[slot]
        if not place:
            if n_listed == most or (index == n_listed == N_TRIED):
                return 0
            memcpy(listed + n_listed * sizeof(Word), &value, sizeof(Word))
            n_listed += 1
            scratch.slots[slot] = place = n_listed
        scratch.codes[index] = place - 1
    return n_listed


cdef Py_ssize_t get_column(
    const uint8_t* data,
    Py_ssize_t length,
    Py_ssize_t position,
    Column column,
    Column guess,
    Py_ssize_t n,
    Word* values,
    uint16_t* codes,
) noexcept nogil:
    """Undo `put_column`. Returns the position that follows, or -1 if the data are not sound."""
    cdef Py_ssize_t index, taken = 0
    cdef uint32_t n_changed
    cdef const uint8_t* flags
    cdef Word either[2]
    cdef int is_changed
    if guess.start == NULL:
        guess = Column(<uint8_t*>data + position, 0)
        position += sizeof(Word)
    if position + 4 > length:
        return -1
    memcpy(&n_changed, data + position, 4)
    position += 4
    if n_changed > n:
        return -1
    if n_changed == 0:
        if guess.start != column.start:
            for index in range(n):
                memcpy(column.start + index * column.stride, guess.start + index * guess.stride, sizeof(Word))
        return position
    if n_changed == n:
        return get_values(data, length, position, column, n, values, codes)
    flags = data + position
    position += (n + 7) // 8
    position = get_values(data, length, position, Column(<uint8_t*>values, sizeof(Word)), n_changed, values, codes)
    if position < 0:
        return -1
    for index in range(n):
        is_changed = (flags[index >> 3] >> (index & 7)) & 1
        memcpy(&either[0], guess.start + index * guess.stride, sizeof(Word))
        either[1] = values[taken]
        memcpy(column.start + index * column.stride, &either[is_changed], sizeof(Word))
        taken += is_changed
    return position if taken == n_changed else -1


cdef inline Py_ssize_t get_values(
    const uint8_t* data, Py_ssize_t length, Py_ssize_t position, Column out, Py_ssize_t n, Word* kind, uint16_t* codes
) noexcept nogil:
    """Undo `put_values`. `kind` only tells the size of a value."""
    cdef Py_ssize_t index
    cdef uint32_t n_listed
    cdef uint16_t highest = 0
    if position + 4 > length:
        return -1
    memcpy(&n_listed, data + position, 4)
    cdef const uint8_t* listed = data + position + 4
    position += 4 + n_listed * sizeof(Word)
    if n_listed > n or position > length:
        return -1
    if n_listed == n:
        for index in range(n):
            memcpy(out.start + index * out.stride, listed + index * sizeof(Word), sizeof(Word))
        return position
    position = get_numbers(data, length, position, codes, n)
    if position < 0:
        return -1
    for index in range(n):
        highest = max(highest, codes[index])
    if highest >= n_listed:
        return -1
    for index in range(n):
        memcpy(out.start + index * out.stride, listed + codes[index] * sizeof(Word), sizeof(Word))
    return position
