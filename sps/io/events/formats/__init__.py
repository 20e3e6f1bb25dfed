"""The formats of events. A new one is a module here, and a line in `FORMATS`."""

from sps.io.events.formats import amber, heimdall, meertrap, named_columns, presto, sps2018, transientx

# The first that recognises a file reads it. Binary formats come first, since a look at the text may use up bytes.
FORMATS = [
    sps2018.FORMAT,
    presto.FORMAT,
    heimdall.FORMAT,
    meertrap.FORMAT,
    transientx.FORMAT,
    amber.FORMAT,
    named_columns.FORMAT,
]
