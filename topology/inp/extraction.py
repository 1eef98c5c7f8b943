"""Copies an open EPANET project into a `Network`."""

import math
from typing import Any, Literal

from topology.controls import Action, Control, Premise, Rule
from topology.curves import ConstantPower, HeadCurve, HeadPoints
from topology.inp.toolkit import EPANET_GRAVITY, EPANET_VISCOSITY, constants
from topology.links import ControlValve, Friction, Link, Pipe, Pump, Status, ValveType
from topology.network import Network, PressureDriven
from topology.nodes import Demand, Junction, Node, Reservoir, Tank
from topology.schedule import Pattern

# In the order of the toolkit's codes.
_FRICTION: tuple[Friction, ...] = ("hazen-williams", "darcy-weisbach", "chezy-manning")
_VALVES: tuple[ValveType, ...] = ("PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")
_STATUS: tuple[Status, ...] = ("closed", "open", "active")
_RULE_STATUS: tuple[Status, ...] = ("open", "closed", "active")
_TRIGGERS: tuple[Literal["below", "above", "time", "clock"], ...] = (
    "below", "above", "time", "clock",
)  # fmt: skip
_VARIABLES = (
    "DEMAND", "HEAD", "GRADE", "LEVEL", "PRESSURE", "FLOW", "STATUS", "SETTING", "POWER",
    "TIME", "CLOCKTIME", "FILLTIME", "DRAINTIME",
)  # fmt: skip
_OPERATORS = ("=", "<>", "<=", ">=", "<", ">", "IS", "NOT", "BELOW", "ABOVE")
_OR = 3
_WATT_PER_HP = 745.7


def extract(api: Any, ids: dict[str, str]) -> Network:
    """`ids` gives the real id for each stand-in that the toolkit was shown."""
    return _Extraction(api, ids).network()


class _Extraction:
    def __init__(self, api: Any, ids: dict[str, str]) -> None:
        self.api = api
        self.en = en = constants()
        api.closeH()
        api.setflowunits(en.EN_CMH)
        api.setoption(en.EN_PRESS_UNITS, en.EN_METERS)
        self.real_ids = ids

        def names(count: int, getter: Any) -> dict[int, str]:
            return {i: ids.get(getter(i), getter(i)) for i in range(1, api.getcount(count) + 1)}

        self.node_ids = names(en.EN_NODECOUNT, api.getnodeid)
        self.link_ids = names(en.EN_LINKCOUNT, api.getlinkid)
        self.pattern_ids = names(en.EN_PATCOUNT, api.getpatternid)
        self.default_pattern = int(api.getoption(en.EN_DEMANDPATTERN))
        self.demand_factor = api.getoption(en.EN_DEMANDMULT)
        self.friction = _FRICTION[int(api.getoption(en.EN_HEADLOSSFORM))]

    def network(self) -> Network:
        api, en = self.api, self.en
        model, minimum, required, exponent = api.getdemandmodel()
        controls = range(1, api.getcount(en.EN_CONTROLCOUNT) + 1)
        rules = range(1, api.getcount(en.EN_RULECOUNT) + 1)
        return Network(
            nodes=tuple(self.node(index) for index in self.node_ids),
            links=tuple(self.link(index) for index in self.link_ids),
            patterns={name: self.pattern(index) for index, name in self.pattern_ids.items()},
            controls=tuple(self.control(i) for i in controls if api.getcontrolenabled(i)),
            rules=tuple(self.rule(i) for i in rules if api.getruleenabled(i)),
            rule_step=float(api.gettimeparam(en.EN_RULESTEP)),
            clock_start=float(api.gettimeparam(en.EN_STARTTIME)),
            pressure_driven=(
                PressureDriven(minimum, required, exponent) if model == en.EN_PDA else None
            ),
            emitter_exponent=api.getoption(en.EN_EMITEXPON),
            emitter_backflow=bool(api.getoption(en.EN_EMITBACKFLOW)),
            viscosity=api.getoption(en.EN_SP_VISCOS) * EPANET_VISCOSITY,
            specific_gravity=api.getoption(en.EN_SP_GRAVITY),
            gravity=EPANET_GRAVITY,
            price=api.getoption(en.EN_GLOBALPRICE),
            price_pattern=self.pattern_ids.get(int(api.getoption(en.EN_GLOBALPATTERN))),
            demand_charge=api.getoption(en.EN_DEMANDCHARGE),
        )

    def pattern(self, index: int) -> Pattern:
        api = self.api
        periods = range(1, api.getpatternlen(index) + 1)
        return Pattern(
            tuple(api.getpatternvalue(index, period) for period in periods) or (1.0,),
            step=float(api.gettimeparam(self.en.EN_PATTERNSTEP)),
            start=float(api.gettimeparam(self.en.EN_PATTERNSTART)),
        )

    def curve(self, index: float) -> tuple[tuple[float, float], ...]:
        count = self.api.getcurvelen(int(index)) if index else 0
        points = (self.api.getcurvevalue(int(index), k) for k in range(1, count + 1))
        return tuple((x, y) for x, y in points)

    def node(self, index: int) -> Node:
        api, en, name = self.api, self.en, self.node_ids[index]

        def value(code: int) -> float:
            return float(api.getnodevalue(index, code))

        try:
            x, y = api.getcoord(index)
            position = (x, y)
        except RuntimeError:  # the file has none for this node
            position = None
        elevation, kind = value(en.EN_ELEVATION), api.getnodetype(index)
        if kind == en.EN_RESERVOIR:
            pattern = self.pattern_ids.get(int(value(en.EN_PATTERN)))
            return Reservoir(name, elevation, pattern, position=position)
        if kind == en.EN_TANK:
            return Tank(
                name,
                elevation,
                level=value(en.EN_TANKLEVEL),
                min_level=value(en.EN_MINLEVEL),
                max_level=value(en.EN_MAXLEVEL),
                area=math.pi * value(en.EN_TANKDIAM) ** 2 / 4,
                volume_curve=self.curve(value(en.EN_VOLCURVE)),
                can_overflow=bool(value(en.EN_CANOVERFLOW)),
                position=position,
            )
        demands = (
            Demand(
                api.getbasedemand(index, k) * self.demand_factor,
                self.pattern_ids.get(api.getdemandpattern(index, k) or self.default_pattern),
            )
            for k in range(1, api.getnumdemands(index) + 1)
        )
        drawn = tuple(demand for demand in demands if demand.base)
        return Junction(name, elevation, drawn, value(en.EN_EMITTER), position=position)

    def link(self, index: int) -> Link:
        api, en, name = self.api, self.en, self.link_ids[index]

        def value(code: int) -> float:
            return float(api.getlinkvalue(index, code))

        start, end = (self.node_ids[node] for node in api.getlinknodes(index))
        kind, status = api.getlinktype(index), _STATUS[int(value(en.EN_INITSTATUS))]
        if kind in (en.EN_PIPE, en.EN_CVPIPE):
            return Pipe(
                name,
                start,
                end,
                length=value(en.EN_LENGTH),
                diameter=value(en.EN_DIAMETER) / 1000,
                friction=self.friction,
                roughness=value(en.EN_ROUGHNESS) / (1000 if "darcy" in self.friction else 1),
                form_loss=value(en.EN_MINORLOSS),
                check_valve=kind == en.EN_CVPIPE,
                closed=status == "closed",
                leak_area=value(en.EN_LEAK_AREA),
                leak_expansion=value(en.EN_LEAK_EXPAN),
            )
        if kind == en.EN_PUMP:
            head_curve: HeadCurve = (
                ConstantPower(value(en.EN_PUMP_POWER) * _WATT_PER_HP)
                if api.getpumptype(index) == en.EN_CONST_HP
                else HeadPoints(self.curve(value(en.EN_PUMP_HCURVE)))
            )
            return Pump(
                name,
                start,
                end,
                drive="speed",
                setting=value(en.EN_INITSETTING),
                head_curve=head_curve,
                efficiency=api.getoption(en.EN_GLOBALEFFIC) / 100,
                efficiency_curve=tuple(
                    (q, e / 100) for q, e in self.curve(value(en.EN_PUMP_ECURVE))
                ),
                check_valve=True,
                closed=status == "closed",
                speed_pattern=self.pattern_ids.get(int(value(en.EN_LINKPATTERN))),
                price=value(en.EN_PUMP_ECOST) or None,
                price_pattern=self.pattern_ids.get(int(value(en.EN_PUMP_EPAT))),
            )
        return ControlValve(
            name,
            start,
            end,
            type=_VALVES[kind - en.EN_PRV],
            diameter=value(en.EN_DIAMETER) / 1000,
            setting=max(value(en.EN_INITSETTING), 0.0),
            form_loss=value(en.EN_MINORLOSS),
            status=status,
            curve=self.curve(value(en.EN_GPV_CURVE) or value(en.EN_PCV_CURVE)),
        )

    def control(self, index: int) -> Control:
        trigger, link, setting, node, level = self.api.getcontrol(index)
        name = self.link_ids[link]
        if abs(setting) >= self.en.EN_SET_OPEN:
            action = Action(name, "open" if setting > 0 else "closed")
        else:
            action = Action(name, "active", setting)
        return Control(action, _TRIGGERS[trigger], level, self.node_ids.get(node))

    def rule(self, index: int) -> Rule:
        api = self.api
        premises, then, otherwise, priority = api.getrule(index)

        def actions(getter: Any, count: int) -> tuple[Action, ...]:
            return tuple(
                Action(self.link_ids[link], _RULE_STATUS[status - 1])
                if status > 0
                else Action(self.link_ids[link], "active", setting)
                for link, status, setting in (getter(index, k) for k in range(1, count + 1))
            )

        name = api.getruleid(index)
        return Rule(
            self.real_ids.get(name, name),
            tuple(self.premise(index, k) for k in range(1, premises + 1)),
            actions(api.getthenaction, then),
            actions(api.getelseaction, otherwise),
            priority,
        )

    def premise(self, rule: int, index: int) -> Premise:
        joint, subject, item, code, operator, status, value = self.api.getpremise(rule, index)
        variable = _VARIABLES[code]
        number = value / 3600 if variable.endswith("TIME") else value
        operand = _RULE_STATUS[status - 1].upper() if status > 0 else f"{number:.12g}"
        condition = f"{variable} {_OPERATORS[operator]} {operand}"
        joined_by: Literal["AND", "OR"] = "OR" if joint == _OR else "AND"
        if subject == self.en.EN_R_NODE:
            return Premise(joined_by, "NODE", self.node_ids[item], condition)
        if subject == self.en.EN_R_LINK:
            return Premise(joined_by, "LINK", self.link_ids[item], condition)
        return Premise(joined_by, "SYSTEM", None, condition)
