import csv
from pathlib import Path
from statistics import fmean

import utils


def base_path():
    return "../logs/"


def write(name, args, matrix):
    folder = Path(base_path(), "results/class-il/tiny", name)
    folder.mkdir(parents=True, exist_ok=True)
    if utils.YEAR > 2020:
        figures = {f"accuracy_{n}_task{len(row)}": own for row in matrix for n, own in enumerate(row, 1)}
        with (folder / "logs.pyd").open("a") as log:
            print(args | figures, file=log)
    elif args["csv_log"]:
        row = {f"task{len(row)}": fmean(row) for row in matrix}
        row |= {key: value for key, value in args.items() if key not in ("model", "dataset", "csv_log")}
        with (folder / "mean_accs.csv").open("a") as log:
            csv.writer(log).writerows([row, row.values()])
