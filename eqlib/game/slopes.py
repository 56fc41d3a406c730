"""An anticipated slope that depends on variables, as a variable that its agent takes as given."""

from eqlib.game.auxiliary import add_given
from eqlib.game.kinks.intervals import is_constant
from eqlib.game.survey import Survey

_IF_KINKED = (
    "is a slope in anticipate(...) with a kink, but it must be smooth. For max(a, b), anticipate a "
    "Var s outside every agent, and set it by Complementarity(expr=complements(s >= a, s >= b))"
)


def add_slope_variables(survey: Survey) -> None:
    for market in survey.markets:
        latest = {id(agent): slopes for agent, slopes in market._slopes}
        for slopes in {id(slopes): slopes for slopes in latest.values()}.values():
            for index, slope in slopes.items():
                if isinstance(slope, float) or id(slope) in survey.slope_variables:
                    continue
                if not (is_constant(slope) or market.price[index].fixed):
                    name = f"slope({market.price[index].name})"
                    survey.slope_variables[id(slope)] = add_given(survey, name, slope)
                    survey.obstacles[id(survey.conditions[-1])] = _IF_KINKED
