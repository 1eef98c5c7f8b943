"""Opens text as an EPANET project."""

import re
import tempfile
from pathlib import Path
from typing import Any

from topology.errors import InputError

EPANET_GRAVITY = 32.2 * 0.3048
EPANET_VISCOSITY = 1.1e-5 * 0.3048**2  # m²/s, at a relative viscosity of 1
# Warnings come back as error codes: unbalanced, unstable, disconnected, pumps, valves, pressures.
_WARNINGS = [1, 2, 3, 4, 5, 6]


class RejectedError(InputError):
    """EPANET's first complaint about a file, and the line it is about, if it quotes one."""

    def __init__(self, cause: str, quoted: str, more: int) -> None:
        super().__init__(cause)
        self.quoted = quoted
        self.more = more


def constants() -> Any:
    """The toolkit's `EN_*` constants."""
    try:
        import epanet_plus
    except ImportError:
        raise InputError(
            "EPANET files and the epanet engine need the EPANET toolkit, which has no wheel for "
            "this platform. Install a C compiler (on Debian: apt install gcc python3-dev), "
            "then: pip install epanet-plus"
        ) from None
    return epanet_plus.EpanetConstants


class Project:
    """An open project. `api` has the toolkit's functions, without the `EN_` prefix."""

    def __init__(self, text: str) -> None:
        constants()
        from epanet_plus import EpanetAPI

        self._folder = tempfile.TemporaryDirectory(prefix="pumpmesh-")
        folder = Path(self._folder.name)
        (folder / "network.inp").write_text(text, encoding="ascii")
        self.api = EpanetAPI(use_project=True, ignore_error_codes=_WARNINGS)
        self.api.createproject()
        try:
            self.api.open(str(folder / "network.inp"), str(folder / "report.txt"), "")
            self.api.openH()  # checks the curves, the tank levels and that nodes are connected
            self.api.setstatusreport(0)
            self.api.setreport("MESSAGES NO")
        except RuntimeError as error:
            self.api.close()  # writes the report out
            report = (folder / "report.txt").read_text(errors="replace")
            self.close()
            complaints = re.findall(r"Error (?!200)\d+: *(.*)\n(.*)", report)
            cause, quoted = complaints[0] if complaints else (str(error).split(": ")[-1], "")
            quoted = quoted.strip() if cause.rstrip().endswith(":") else ""
            raise RejectedError(cause.strip(" :."), quoted, max(len(complaints) - 1, 0)) from None

    def close(self) -> None:
        self.api.deleteproject()
        self._folder.cleanup()
