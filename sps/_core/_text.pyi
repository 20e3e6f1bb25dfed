from sps.base.tables import Array, Table

def parse_events(
    text: bytes | memoryview, events: Table, runs: Array, sixth_is_sample_time: bool
) -> tuple[int, int, int, int]: ...
