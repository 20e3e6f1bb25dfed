"""What the files in an output folder are called. `sps --help` imports this, so it must import nothing heavy."""

STORE_NAME = "sps.h5"
CANDIDATES_NAME = "candidates.csv"
PULSES_NAME = "pulses.csv"
BURSTS_NAME = "bursts.csv"
COMPONENTS_NAME = "components.csv"
PAGE_NAME = "index.html"
PLOTS_NAME = "plots"
OVERVIEW_NAME = "overview"  # without the suffix
COMPLETENESS_NAME = "completeness"  # likewise
LEDGER_NAME = ".sps-done"
EXPORT_MARK = "exported by sps"  # in each `.inf` and filterbank, so that no search takes an export for new data
# What each export writes in a result's folder, unless it is told otherwise.
EXPORT_NAMES = {name: name for name in ("tim", "par", "filterbank", "fitburst", "cutouts", "fetch", "singlepulse")}
EXPORT_NAMES |= {"your": "your.csv", "arff": "features.arff"}
WHOLE_BEAM_EXPORTS = ("arff", "singlepulse")  # These do not choose among the candidates.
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


def burst_sheet_name(pulse_id: int) -> str:
    """Name the figure of a burst's fit by the burst's brightest pulse, without the suffix."""
    return f"burst_{pulse_id}"
