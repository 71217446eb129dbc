"""The paper's Table 2: nats a step on the test split, for a deep Markov model of four sets of piano rolls.

By default it trains the cells of docs/paper.md, on the paper's schedule. To train others,
name them: --cell jsb TMC 8 --cell nottingham VSMC 4
"""

import re
from pathlib import Path

from training import DATA, ROOT, Run, Trainer, panels, parser_for, plot_history, print_table

# Hidden units, and epochs at the rates 0.001 and 0.0001.
SETS = {
    "nottingham": (128, 500, 100),
    "jsb": (64, 1000, 200),
    "musedata": (128, 350, 100),
    "piano-midi": (128, 600, 150),
}
PAPER = {
    (4, "IWVI"): [-3.86, -7.40, -8.19, -8.78],
    (4, "VSMC"): [-3.38, -7.16, -7.68, -8.39],
    (4, "TMC"): [-3.65, -7.51, -8.41, -9.00],
    (4, "DPF"): [-3.33, -7.14, -7.75, -8.45],
    (4, "VMPF-BG"): [-3.29, -7.04, -7.67, -8.35],
    (8, "IWVI"): [-3.82, -7.38, -8.16, -8.75],
    (8, "VSMC"): [-3.20, -6.96, -7.43, -8.20],
    (8, "TMC"): [-3.40, -7.24, -8.03, -8.64],
    (8, "DPF"): [-3.19, -6.95, -7.40, -8.31],
    (8, "VMPF-BG"): [-3.09, -6.80, -7.39, -8.12],
    (16, "IWVI"): [-3.84, -7.33, -8.16, -8.74],
    (16, "VSMC"): [-3.06, -6.81, -7.22, -8.03],
    (16, "TMC"): [-3.23, -6.98, -7.72, -8.37],
    (16, "DPF"): [-3.08, -6.78, -7.22, -8.18],
    (16, "VMPF-BG"): [-2.96, -6.64, -7.14, -7.92],
}
Cell = tuple[str, str, int]
IN_FULL: list[Cell] = [
    *(("jsb", method, n) for n, method in PAPER if n == 4 or method in ("VSMC", "VMPF-BG")),
    ("piano-midi", "VMPF-BG", 4),
]


def model_with(hidden: int, folder: Path) -> Path:
    path, text = folder / f"deep_markov_{hidden}.toml", (ROOT / "models" / "deep_markov.toml").read_text()
    path.write_text(re.sub(r"layers = \[88, \d+,", f"layers = [88, {hidden},", text))
    return path


def run_of(cell: Cell, folder: Path) -> Run:
    (name, method, particles), (hidden, fast, slow) = cell, SETS[cell[0]]
    schedule = f"0.001x{fast},0.0001x{slow}"
    return Run(name, model_with(hidden, folder), DATA / "music" / f"{name}.json", method, particles, schedule)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--cell", nargs=3, action="append", default=[], metavar=("SET", "METHOD", "N"))
    parser.add_argument("--all", action="store_true", help="train every cell on the paper's schedule")
    args = parser.parse_args()
    every = [(name, method, n) for n, method in PAPER for name in SETS]
    known = {(name, method, str(n)): (name, method, n) for name, method, n in every}
    if unknown := [words for words in args.cell if tuple(words) not in known]:
        parser.error(f"the table has no cell {' '.join(unknown[0])}; the sets are {', '.join(SETS)}")
    named = every if args.all else [known[tuple(words)] for words in args.cell]

    trainer, (figure, all_axes) = Trainer(args), panels(len(SETS))
    cells = {}
    for cell in every:
        name, method, n = cell
        result = trainer.fit(run_of(cell, trainer.folder), cell in (named or IN_FULL))
        ours = f"**{result.report['splits']['test']['per_step']:.2f}**, {result.time()}" if result else "not run"
        cells[cell] = f"{PAPER[n, method][list(SETS).index(name)]:.2f} / {ours}"
        if result and n == 4:
            plot_history(all_axes[list(SETS).index(name)], result, "validation", method)
    print_table(
        ["N", "Method", *SETS], ([str(n), method, *(cells[name, method, n] for name in SETS)] for n, method in PAPER)
    )
    for name, axes in zip(SETS, all_axes, strict=True):
        axes.set(title=f"{name}, N = 4", ylabel="nats a step, valid split")
        if axes.lines:
            axes.legend()
    trainer.save(figure, "table2.png")


if __name__ == "__main__":
    main()
