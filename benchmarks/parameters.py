"""What it costs to change one parameter and solve again, in solves of the same model."""

from timing import EXAMPLES, best_of

import femsir as fs


def compare(scenario, name):
    model = fs.load(EXAMPLES / f"{scenario}.toml")
    value = 1.01 * model.parameters[name]
    solving, _ = best_of(5, lambda: fs.solve(model, workers=1))
    replacing, replaced = best_of(5, lambda: fs.solve(model.replace(parameters={name: value}), workers=1))
    loading, loaded = best_of(
        2, lambda: fs.solve(fs.load(EXAMPLES / f"{scenario}.toml", {f"parameters.{name}": value}), workers=1)
    )
    gap = abs(replaced.series["I"] - loaded.series["I"]).max()
    print(
        f"{scenario}: replace {replacing / solving:.2f} solves, load {loading / solving:.2f}; they differ by {gap:.1g}"
    )


if __name__ == "__main__":
    compare("abidjan", "contacts")
    compare("demo", "urban_contacts")
