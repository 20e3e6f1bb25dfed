import numpy as np

from sps.base.tables import Table

COMPANY: np.dtype[np.void]

def survey_company(peaks: Table, rows: Table, sweep: float, out: Table) -> None: ...
