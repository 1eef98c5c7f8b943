"""EPANET on a file as it stands, with none of our reading or writing in between."""

import numpy as np
from epanet_plus import EpanetAPI
from epanet_plus import EpanetConstants as en

PUBLIC = [
    "Anytown",
    "BWSN_2",
    "Balerma_BIN_nonUTF8",
    "C-Town",
    "D-Town",
    "Hanoi",
    "L-Town",
    "Micropolis",
    "Modena",
    "Net1",
    "Net2",
    "Net3",
    "Net6",
    "Richmond_skeleton",
    "ky10",
    "ky4",
    "vanZyl",
]


class Epanet:
    def __init__(self, path, folder, accuracy=1e-5):
        copy = folder / "reference.inp"
        copy.write_bytes(path.read_bytes().decode("latin-1").encode("ascii", "replace"))
        self.api = api = EpanetAPI(use_project=True, ignore_error_codes=[2, 3, 4, 5, 6])
        api.createproject()
        api.open(str(copy), str(folder / "reference.rpt"), "")
        api.setstatusreport(0)
        api.setreport("MESSAGES NO")
        api.setoption(en.EN_ACCURACY, accuracy)
        api.setoption(en.EN_TRIALS, 500)
        api.openH()
        api.initH(en.EN_NOSAVE)
        us = api.getflowunits() <= en.EN_AFD
        self._metres = 0.3048 if us else 1.0
        gallon = 3.785411784e-3
        per_hour = [101.9406477, 60 * gallon, 1e6 * gallon / 24, 4546.09 / 24, 1233.48184 / 24]
        self._m3h = [*per_hour, 3.6, 0.06, 1000 / 24, 1.0, 1 / 24, 3600.0][api.getflowunits()]

    def heads(self):
        return np.array(self.api.getnodevalues(en.EN_HEAD)) * self._metres

    def flows(self):
        return np.array(self.api.getlinkvalues(en.EN_FLOW)) * self._m3h

    def heads_over(self, duration, step, every):
        api, rows = self.api, []
        api.settimeparam(en.EN_DURATION, duration)
        api.settimeparam(en.EN_REPORTSTEP, step)  # or a cut step would shift all that follow
        api.settimeparam(en.EN_HYDSTEP, step)
        api.initH(en.EN_NOSAVE)
        while True:
            if api.runH() % every == 0:
                rows.append(self.heads())
            if api.nextH() <= 0:
                return np.array(rows)
