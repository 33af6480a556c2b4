"""The question that asks how the probabilities of events depend on the parameters of a design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .probability import Event

if TYPE_CHECKING:
    from ..matching.parameters import Cost


@dataclass(frozen=True, kw_only=True)
class DesignQuestion(Event):
    """The question that asks for a curve of each event's probability or, if there is a `cost`, for the cheapest design.

    As an `Event` it is the union of the `events`, so that each call must give all that any of them needs.
    """

    events: tuple[str, ...]
    #: Each event's probability must be at most its limit, or if `is_at_least` at least that. None sets no limit.
    limits: tuple[float | None, ...]
    is_at_least: bool = False
    #: A curve is computed at these values of its parameter, besides those that the method chooses.
    values: tuple[float, ...] = ()
    cost: Cost | None = field(default=None, repr=False)

    @classmethod
    def on(cls, events: Sequence[str], **fields: Any) -> DesignQuestion:
        union = events[0] if len(events) == 1 else " or ".join(f"({each})" for each in events)
        return cls(event=union, events=tuple(events), **fields)

    @property
    def fields(self) -> dict[str, Any]:
        return Event(event=self.event).fields
