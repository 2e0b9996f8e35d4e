"""A sensitivity's files: a table of the derivatives by parameters, and maps of those by rates."""

from femsir.analysis.sensitivity import Sensitivity
from femsir.io.store.folder import Folder
from femsir.io.store.record import Contents, Entry
from femsir.io.store.stored_frames import FieldFrames
from femsir.io.store.tables import csv_rows, expect, read_rows, reading
from femsir.io.store.vtk import FieldEncoder
from femsir.results.model_info import ModelInfo

_COLUMNS = ["observable", "parameter", "derivative"]


def write_sensitivity(folder: Folder, sensitivity: Sensitivity) -> None:
    rows = [
        [observable, parameter, float(derivative)]
        for observable, by_parameter in sensitivity.derivatives.items()
        for parameter, derivative in by_parameter.items()
    ]
    maps = FieldEncoder(sensitivity.model.domain).encoded(sensitivity.fields)
    settings = {
        "time": sensitivity.time,
        "values": dict(sensitivity.values),
        "parameters": dict(sensitivity.parameters),
    }
    folder.begin("sensitivity", settings, size=sum(map(len, maps)), model=sensitivity.model)
    folder.write("sensitivity.csv", lambda: [csv_rows([_COLUMNS, *rows])])
    folder.write("sensitivity.vtu", lambda: maps)
    folder.finish("sensitivity")


def stored_sensitivity(folder: Contents, model: ModelInfo, entry: Entry) -> Sensitivity:
    path = folder.file("sensitivity.csv")
    header, rows = read_rows(path)
    expect(path, header == _COLUMNS and len(rows) == len(entry["values"]) * len(entry["parameters"]))
    derivatives: dict[str, dict[str, float]] = {observable: {} for observable in entry["values"]}
    with reading(path):
        for observable, parameter, derivative in rows:
            derivatives[observable][parameter] = float(derivative)
    fields = FieldFrames([folder.file("sensitivity.vtu")], model)[0]
    return Sensitivity(model, entry["time"], entry["values"], entry["parameters"], derivatives, fields)  # type: ignore[arg-type]
