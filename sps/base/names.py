"""What the files in an output folder are called. `sps --help` imports this, so it must import nothing heavy."""

STORE_NAME = "sps.h5"
CANDIDATES_NAME = "candidates.csv"
PULSES_NAME = "pulses.csv"
PAGE_NAME = "index.html"
PLOTS_NAME = "plots"
OVERVIEW_NAME = "overview"  # without the suffix
LEDGER_NAME = ".sps-done"
EXPORT_MARK = "exported by sps"  # in the notes of each `.inf`, so that no search takes an export for new events
RESULT_FILES = (STORE_NAME, CANDIDATES_NAME, PULSES_NAME)
FINGERPRINT = "[0-9a-f]{24}"
CHECKPOINT = rf"{FINGERPRINT}(\.events|\.beams)?"  # a pattern for the files in scratch space


def sheet_name(candidate_id: int) -> str:
    """Name a candidate's diagnostic sheet, without the suffix."""
    return f"candidate_{candidate_id}"


def gallery_name(candidate_id: int) -> str:
    """Name the gallery of a candidate's pulses, without the suffix."""
    return f"gallery_{candidate_id}"


def pulse_sheet_name(pulse_id: int) -> str:
    """Name the sheet of one pulse, without the suffix."""
    return f"pulse_{pulse_id}"
