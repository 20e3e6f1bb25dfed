from sps.base.tables import Table

def parse_events(
    text: bytes | memoryview, events: Table, runs: Table, sixth_is_sample_time: bool
) -> tuple[int, int, int, int]: ...
