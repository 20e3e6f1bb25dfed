"""How large an input may be. Each limit lies far above real use, and past it a file is refused at once."""

MAX_LINE = 2**16  # bytes
MAX_SMALL_FILE = 2**20  # bytes of an .inf, a settings file or a tar header
MAX_TEXT_FILE = 2**28  # bytes of any other text that is read whole, such as a catalogue
MAX_DEPTH = 8  # tarballs and compression, one inside another
MAX_MEMBERS = 5_000_000  # files in a tarball
MAX_BEAMS = 100_000  # in one table
MAX_CHANNELS = 2**24  # stated by an .inf
# Events compress about sixfold, and a tarball of empty files fiftyfold.
FREE_UNPACKED = 2**27  # bytes that any file may unpack to, plus
MAX_INFLATION = 200  # this many times its size
