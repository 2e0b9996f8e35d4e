"""What the central limit theorem covers."""

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.edge_flows import EdgeFlows
from femsir.errors import warn


def check_scope(compiled: CompiledModel, switches: Array) -> None:
    """Refuse what has no central limit theorem, and warn of what the error bars leave out."""
    own_forms = [row for row, diffusion in enumerate(compiled.mobility.diffusions) if diffusion.form is not None]
    if own_forms:
        lattice_flows = EdgeFlows(compiled.mobility, compiled.lattice, switches)
        for row in own_forms:
            lattice_flows.check_hop_rates(row, "the fluctuations")

    random = dict.fromkeys(event.key for event in compiled.events if event.random_formula)
    if random:
        warn(
            f"{', '.join(random)}: the error bars and sample paths leave out the random fields in the rate, so they "
            'are too narrow. Runs with engine = "leap" include them.'
        )
    jumping = dict.fromkeys(event.formula.key for event in compiled.events if event.formula and event.formula.jumps)
    if jumping:
        warn(
            f"{', '.join(jumping)}: the rate jumps as the state changes, and the error bars leave out that chance "
            "moves the moment of the jump. Smooth it, as with tanh, or use runs."
        )
