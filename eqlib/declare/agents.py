"""Agents and leaders: Pyomo Blocks that each hold one optimisation problem."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

from pyomo.core.base.block import BlockData, CustomBlock, declare_custom_block

from eqlib.errors import ModelError


@declare_custom_block(name="Agent")
class AgentData(BlockData):
    """A decision maker: a Pyomo Block with one active Objective.

    It chooses the Vars declared on it and on its sub-blocks, subject to the Constraints there, and
    takes every other Var as given. To adopt an existing Pyomo model, make it a sub-block:
    `m.plant.problem = existing`.

    Args:
        *sets: Index sets, as for any Block. `Agent(m.firms)` is one agent for each firm.
        rule: Optionally a function `rule(block, *index)` that fills each agent.
    """


@declare_custom_block(name="Leader")
class LeaderData(AgentData):
    """An agent that anticipates how the plain agents, and leaders of later stages, respond.

    Its constraints may mention followers' variables, and followers never see them. It may have
    integer variables.

    Args:
        *sets: Index sets, as for any Block.
        rule: Optionally a function `rule(block, *index)` that fills each leader.
        stage: When it moves. Lower stages move first, 1 is the default, and plain agents move last.
        pessimistic: Where followers are indifferent, they choose what is worst for this leader. By
            default they choose what is best for it.
    """


def _init_leader(
    self: Any, *sets: Any, stage: int = 1, pessimistic: bool = False, **block_options: Any
) -> None:
    if isinstance(stage, bool) or not isinstance(stage, Integral) or stage < 0:
        raise ModelError(f"A Leader's stage must be a whole number such as 1 or 2, not {stage!r}.")
    if pessimistic not in (True, False):
        raise ModelError(f"A Leader's pessimistic must be True or False, not {pessimistic!r}.")
    CustomBlock.__init__(self, *sets, **block_options)
    self._eqlib_stage, self._eqlib_pessimistic = int(stage), bool(pessimistic)


def stage_of(leader: Any) -> int:
    return getattr(leader.parent_component(), "_eqlib_stage", 1)


def is_pessimistic(agent: Any) -> bool:
    return getattr(agent.parent_component(), "_eqlib_pessimistic", False)


if TYPE_CHECKING:  # The decorator above defines both.
    Agent: Any
    Leader: Any
else:
    Agent.__doc__, Leader.__doc__ = AgentData.__doc__, LeaderData.__doc__  # noqa: F821
    Leader.__init__ = _init_leader  # noqa: F821
