"""Events: everything that changes an individual's row, adds an individual or removes one.

`routes` resolves the user's transitions into rows, and `binding` gives each route its rate and its changes. The result
is an `Event`, which is all that the views know of infection, progression, birth, death and arrival.
"""

from femsir.compiled.events.event import Change, Event, Force
from femsir.compiled.events.formulas import RateFormula

__all__ = ["Change", "Event", "Force", "RateFormula"]
