"""`front` with NGSolve and femsir's own IMEX scheme in equal steps, so that it factorises only once.

Takes the order, the spacing, the steps, the threads, and a .npy file of points at which to report I.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry

from femsir.limit.tableau import DIAGONAL, EXPLICIT, IMPLICIT, WEIGHTS

DIFFUSIONS = (1e-3, 5e-4, 1e-3)


def solve(order: int, spacing: float, steps: int) -> ng.GridFunction:
    geometry, size = SplineGeometry(), 12 / steps
    geometry.AddCircle((0, 0), 1)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=spacing))
    mesh.Curve(3)
    space = ng.H1(mesh, order=order)
    trial, test = space.TnT()
    mass = ng.BilinearForm(trial * test * ng.dx).Assemble().mat
    stiffness = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx).Assemble().mat
    inverses = {}
    for diffusion in {0, *DIFFUSIONS}:
        matrix = mass.CreateMatrix()
        matrix.AsVector().data = mass.AsVector() + size * DIAGONAL * diffusion * stiffness.AsVector()
        inverses[diffusion] = matrix.Inverse(inverse="sparsecholesky")

    together = space * space * space
    healthy, ill, immune = together.TrialFunction()
    infection = ng.BilinearForm(trialspace=together, testspace=space, nonassemble=True)
    infection += (3 * healthy * ill / (healthy + ill + immune) * test).Compile() * ng.dx
    seed = 0.05 * ng.exp(-(ng.x**2 + ng.y**2) / (2 * 0.04**2))
    forms = [ng.LinearForm(density * test * ng.dx(bonus_intorder=6)).Assemble() for density in (1 - seed, seed)]

    # The state is the mass matrix times the densities, and so are the slopes.
    state = np.array([*(form.vec.FV().NumPy() for form in forms), np.zeros(space.ndof)])
    stage, load, product = ng.GridFunction(together), mass.CreateColVector(), mass.CreateColVector()
    stages, loaded, result = [part.vec for part in stage.components], load.FV().NumPy(), product.FV().NumPy()
    reactions, motions = np.zeros((2, 6, *state.shape))
    for _ in range(steps):
        for k in range(6):
            known = state + size * (np.tensordot(EXPLICIT[k], reactions, 1) + np.tensordot(IMPLICIT[k], motions, 1))
            for c, diffusion in enumerate(DIFFUSIONS):
                loaded[:] = known[c]
                inverses[diffusion if k else 0].Mult(load, stages[c])
                stiffness.Mult(stages[c], product)
                motions[k, c] = -diffusion * result
            recovery = known[1] + size * DIAGONAL * motions[k, 1] * (k > 0)
            infection.Apply(stage.vec, product)
            reactions[k] = -result, result - recovery, recovery
        state += size * np.tensordot(WEIGHTS, reactions + motions, 1)
    loaded[:] = state[1]
    inverses[0].Mult(load, stages[1])
    return stage.components[1]


if __name__ == "__main__":
    order, spacing, steps, threads = (
        kind(text) for kind, text in zip((int, float, int, int), sys.argv[1:5], strict=True)
    )
    ng.SetNumThreads(threads)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        with ng.TaskManager():
            final = solve(order, spacing, steps)
        seconds.append(time.perf_counter() - began)
    values = final(final.space.mesh(*np.load(sys.argv[5]).T.copy()))
    print(json.dumps({"seconds": min(seconds), "I": values.ravel().tolist()}))
