"""Which models free individuals cannot follow, and which they follow only slowly."""

from collections.abc import Iterator

from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.events.formulas import ObservedRow
from femsir.compiled.kernels import TravelKernel


def refusal(model: CompiledModel) -> str | None:
    """Why the free engine cannot run this model, and what can; None if it can."""
    return next(_obstacles(model), None)


def suits(model: CompiledModel) -> bool:
    """Whether the free engine is a good default: it can run the model, at a cost that is linear in N."""
    return refusal(model) is None and moving_total(model) is None


def _obstacles(model: CompiledModel) -> Iterator[str]:
    infectivity_rows = {stay.row for stay in model.stays if stay.infectivity}
    for event in model.events:
        if event.force and isinstance(event.force.kernel, TravelKernel):
            yield f'{event.key}.kernel is travel between regions, which the free engine cannot do. Use engine = "mesh".'
        if event.force and event.force.at_target:
            yield (
                f'{event.key} is local or normalised at the "target", which free individuals cannot do: no '
                'two of them share a place. Use engine = "mesh", or a kernel with normalise = "source".'
            )
        if event.formula and len(event.formula.densities):
            yield (
                f"{event.formula.key} reads density(), which free individuals do not have: no two of them share a "
                'place. Use engine = "mesh", or read total().'
            )
        if event.formula and any(term.row in infectivity_rows for total in event.formula.totals for term in total):
            yield (
                f"{event.formula.key} reads the total of an infectivity that varies with age or traits, which the "
                'free engine does not follow. Use engine = "mesh".'
            )
    for name, diffusion in zip(model.layout.names, model.mobility.diffusions, strict=True):
        if diffusion.settled:
            yield f'{name} is settled, which is a motion that the free engine cannot do. Use engine = "mesh".'
        if diffusion.form is not None:
            yield f'{diffusion.key} is a form, which moves people only on a mesh. Use engine = "mesh".'


def is_moving(model: CompiledModel, term: ObservedRow) -> bool:
    """Whether a term of a total changes as people move, and not only at events."""
    if term.row >= model.layout.densities or not term.weight.in_space:
        return False
    return term.row in model.mobility.drifting or not model.mobility.diffusions[term.row].is_zero


def moving_total(model: CompiledModel) -> str | None:
    """The key of a rate that reads such a term, if there is one. Each of its events costs a sum over everyone."""
    formulas = [event.formula for event in model.events if event.formula]
    keys = (formula.key for formula in formulas for total in formula.totals for t in total if is_moving(model, t))
    return next(keys, None)
