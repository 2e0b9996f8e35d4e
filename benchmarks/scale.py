"""A kernel model on 10⁵ and 10⁶ nodes: the time to set it up, the time of a step, and the peak memory.

Each case runs in a process of its own, on one thread, and times are processor times. Give the names of the cases
to run, such as ``disc-wide``; by default all four run.
"""

import multiprocessing
import resource
import sys
import time

import femsir as fs

CASES = ("torus-wide", "torus-narrow", "disc-wide", "disc-narrow")


def measure(case: str, nodes: int) -> tuple[int, float, float, float]:
    """Nodes, seconds of set-up, seconds for a step, and gigabytes."""
    shape, width = case.split("-")
    began, side = time.process_time(), round(nodes**0.5)
    if shape == "torus":
        domain = fs.torus([(0, 1), (0, 1)], cells=side, order=1)
    else:
        domain = fs.disc((0.5, 0.5), 0.5, spacing=0.952 / side, order=1)
    model = fs.sir(
        domain,
        infected="0.1*exp(-distance(0.5, 0.5)**2/0.01)",
        infection_rate=2.5,
        recovery_rate=1.0,
        diffusion=domain.spacing**2,  # equally stiff on both meshes
        kernel=fs.kernels.Gaussian(0.2 if width == "wide" else 3 * domain.spacing),
    )
    marks = []
    for until in (0.01, 0.01, 2.0):  # the first fills the model's caches
        steps = fs.solve(model, [until], workers=1).steps
        marks.append((time.process_time(), steps))
    (first, _), (short, few), (long, many) = marks
    step = (long - short - (short - first)) / (many - few)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return len(domain.nodes), first - began, step, peak / 1e9


def main() -> None:
    for case in sys.argv[1:] or CASES:
        steps = []
        for nodes in (10**5, 10**6):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                pool.apply(measure, (case, 2000))  # compiles
                count, setup, step, peak = pool.apply(measure, (case, nodes))
            steps.append(step)
            print(f"{case:13}{count:10,} nodes: set-up {setup:5.1f} s, step {step:6.3f} s, {peak:4.2f} GB", flush=True)
        print(f"{case:13}a step costs {steps[1] / steps[0]:.1f} times as much", flush=True)


if __name__ == "__main__":
    main()
