"""The symbolic stage as a whole: from a model to its infected set, its verdicts and its linearisation."""

from __future__ import annotations

from functools import cached_property

import sympy as sp

from compartmental.errors import CompartmentalError, ModelError, listing
from compartmental.ir.expand import expand
from compartmental.ir.nodes import ZERO
from compartmental.ir.records import Flow, System
from compartmental.symbolic.flow_hypotheses import judge_a1, judge_a2, judge_a3, judge_a4, with_net_inflows_split
from compartmental.symbolic.infected import infer_infected
from compartmental.symbolic.prose import Prose, say, series
from compartmental.symbolic.scalar import ScalarAnalysis
from compartmental.symbolic.setting import Setting, SpecialValue
from compartmental.symbolic.verdict import Verdict, conclude


def analyse_scalar(system: System, infected: tuple[str, ...]) -> ScalarAnalysis:
    """Derives afresh, with one more parameter fixed, whenever the general derivation misses the declared values."""
    special: dict[str, sp.Expr] = {}
    while True:
        try:
            return ScalarAnalysis(Setting(system, special), infected)
        except SpecialValue as found:
            if found.name in special:
                raise CompartmentalError(
                    f"The equilibrium is degenerate at this value of {found.name}. Change it slightly."
                ) from None
            special = {name: value.xreplace({sp.Symbol(found.name): found.value}) for name, value in special.items()}
            special[found.name] = found.value


class Analysis:
    def __init__(self, system: System) -> None:
        self.system, self.setting = system, Setting(system)
        self.infected, self.cycles = (system.infected, 1) if system.infected else infer_infected(self.setting)

    @cached_property
    def flows(self) -> list[Flow]:
        return with_net_inflows_split(self.setting, self.setting.flows, self.infected)

    @cached_property
    def linear(self) -> ScalarAnalysis:
        if self.system.moves:
            raise CompartmentalError(
                "A model with 'move' has no next-generation R0, because who meets whom changes from step to step. "
                "Use final_size() or simulate it, or write the movement as flows."
            )
        return analyse_scalar(expand(self.system), self.infected)

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        judges = {"A1": judge_a1, "A2": judge_a2, "A3": judge_a3, "A4": judge_a4}
        verdicts = {name: judge(self.setting, self.flows, self.infected) for name, judge in judges.items()}
        try:
            verdicts["A5"] = self.linear.a5
        except CompartmentalError as error:
            fault = error._faults[0] if isinstance(error, ModelError) else None
            if fault and any(fault.position == item.position for item in self.system.disease_free):
                raise
            cause = f"On line {fault.position.line}, {fault.cause}. {fault.fix}" if fault else str(error)
            verdicts["A5"] = conclude("unknown", say("It cannot be checked. {}", cause))
        return verdicts

    @cached_property
    def cautions(self) -> list[str]:
        """What a user must hear before using R0."""
        found = [
            f"{name} {'fails' if verdict.status == 'fails' else 'is unknown'}, so R0 may not be a threshold. {verdict.reason}"
            for name, verdict in self.verdicts.items()
            if verdict.status in ("fails", "unknown")
        ]
        for flow in self.setting.flows:
            if (
                flow.source is None
                and flow.mark is None
                and flow.target_name in self.infected
                and self.system.uses_state(flow.rate)
            ):
                found.append(
                    f"The inflow {self.system.describe(flow)} is counted as new infection, which changes the form of R0. "
                    "Mark it 'new' to confirm that, or 'transfer' if it is not one, as shedding may not be."
                )
        if self.cycles > 1:
            found.append(
                f"The infected compartments were inferred as {listing(self.infected)}, which form {self.cycles} separate "
                "strains. Declare 'infected' to confirm that they are all infections."
            )
        if self.linear.nobody_is_susceptible:
            found.append(
                "Without infection the susceptible compartments empty out, so R0 is 0 at the equilibrium. For the start "
                "of an outbreak use run.effective_r(), or set the rate that drains them to 0."
            )
        return found

    @cached_property
    def notes(self) -> list[Prose]:
        """The choices behind R0 that a reader should know of."""
        system, notes = self.system, []
        if system.infected is None:
            notes.append(
                say(
                    "The infected compartments were not declared; {} lie on the cycle of transmission and were taken as such.",
                    series(self.infected),
                )
            )
        if any(system.uses_time(flow.rate) for flow in system.flows):
            notes.append(
                say(
                    "The rates depend on time, which is frozen at {}: the result describes that moment only.",
                    sp.Eq(sp.Symbol("t"), ZERO, evaluate=False),
                )
            )
        if system.step is not None and not system.binomial:
            notes.append(
                say(
                    "The model moves in steps of {}. This is the reproduction number of its rates, as in continuous time.",
                    float(system.step),
                )
            )
        if system.binomial:
            notes.append(
                say(
                    "This is the reproduction number of the binomial step of length {} itself, not that of its rates.",
                    float(system.step),
                )
            )
        fixed = dict.fromkeys(self.setting.zeros, ZERO) | self.linear.special
        used = system.names_behind(*(flow.rate for flow in system.flows))
        relations = [sp.Eq(sp.Symbol(name), value, evaluate=False) for name, value in fixed.items() if name in used]
        if relations:
            notes.append(
                say("The derivation is for {}, as declared; other values may give another formula.", series(relations))
            )
        return notes
