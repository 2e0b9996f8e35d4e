"""Models of motion alone, with what is known about them."""

import numpy as np
import skfem
from scipy import linalg
from skfem.helpers import dot

import femsir as fs

MATRIX = [[0.12, 0.05], [0.05, 0.08]]
MOMENTS = {"x": "x", "y": "y", "xx": "x*x", "xy": "x*y", "yy": "y*y"}
PULL = fs.Interaction(lambda x, y: 2 * (y - x))


def mover(domain, initial=1.0, diffusion=0.0, drift=None, observe=None, **others):
    compartments = {"U": fs.Compartment(initial=initial, diffusion=diffusion, drift=drift)}
    return fs.Model(domain, compartments, observe={name: {"U": w} for name, w in (observe or {}).items()}, **others)


def ornstein_uhlenbeck(domain):
    """A model with a linear restoring drift and a full matrix D, and its exact moments as a function of times."""
    slope, centre, variance = np.array([[-1, 0.4], [-0.2, -0.7]]), np.array([0.6, -0.3]), 0.16
    stationary = linalg.solve_continuous_lyapunov(slope, -2 * np.array(MATRIX))

    def moments(time):
        flow = linalg.expm(slope * time)
        mean = flow @ centre
        squares = stationary + flow @ (variance * np.eye(2) - stationary) @ flow.T + np.outer(mean, mean)
        return [*mean, *squares[np.triu_indices(2)]]

    model = mover(domain, "exp(-distance(0.6, -0.3)**2/0.32)", MATRIX, ["-x + 0.4*y", "-0.2*x - 0.7*y"], MOMENTS)
    return model, lambda times: dict(zip(MOMENTS, np.transpose([moments(t) for t in times]), strict=True))


def plain_diffusion(coefficient):
    """As a user's own form."""
    return skfem.BilinearForm(lambda u, v, _: coefficient * dot(u.grad, v.grad))
