"""The paper's Table 1: bounds of the stochastic volatility model on exchange rates.

It trains every cell, by default on the short schedules of docs/paper.md.
"""

from training import DATA, METHODS, ROOT, Result, Run, Trainer, panels, parser_for, plot_history, print_table

COUNTS = [4, 8, 16]
PAPER = {
    "diagonal": {
        "IWVI": {1: 7216.09, 4: 7219.77, 8: 7220.60, 16: 7221.51},
        "VSMC": {4: 7200.57, 8: 7198.13, 16: 7197.70},
        "TMC": {4: 7193.21, 8: 7202.16, 16: 7208.67},
        "DPF": {4: 7209.42, 8: 7209.05, 16: 7210.22},
        "VMPF-BG": {4: 7205.29, 8: 7205.04, 16: 7205.90},
        "VMPF-UG": {4: 7208.57, 8: 7208.95, 16: 7206.35},
    },
    "triangular": {
        "IWVI": {1: 8585.16, 4: 8590.87, 8: 8593.19, 16: 8595.78},
        "VSMC": {4: 8573.04, 8: 8572.58, 16: 8572.01},
        "TMC": {4: 8554.89, 8: 8570.56, 16: 8582.32},
        "DPF": {4: 8572.74, 8: 8574.32, 16: 8574.32},
        "VMPF-BG": {4: 8576.57, 8: 8578.53, 16: 8581.21},
        "VMPF-UG": {4: 8556.64, 8: 8543.40, 16: 8538.15},
    },
}
MODELS = {"diagonal": "volatility.toml", "triangular": "volatility_triangular.toml"}
SHORT = {"diagonal": "0.01x30000,0.001x20000,0.0001x10000", "triangular": "0.003x50000,0.0003x20000"}
LONG = {
    "diagonal": "0.01x50000,0.001x50000,0.0001x50000,0.00001x50000",
    "triangular": "0.003x100000,0.0003x100000,0.00003x100000,0.000003x100000",
}
# The unbiased gradient goes on from the biased fit, as the paper advises.
AFTER_BIASED = {"diagonal": "0.001x25000,0.0001x8000", "triangular": "0.0003x10000,0.00003x5000"}
# At the default ε, training feeds on the transport's bias, and the bound by SMC suffers. Both are run.
SHARP_EPSILON, DEFAULT_EPSILON = "0.01", "0.5"


def run_of(kind: str, method: str, particles: int, is_long: bool, epsilon: str = SHARP_EPSILON) -> Run:
    files = (kind, ROOT / "models" / MODELS[kind], DATA / "FRB_H10.csv")
    if method == "VMPF-UG":
        return Run(
            *files,
            method,
            particles,
            AFTER_BIASED[kind],
            ("--clip", "100"),
            run_of(kind, "VMPF-BG", particles, is_long),
        )
    # TMC is still climbing at the end of the short schedules.
    schedule = (LONG if is_long or method == "TMC" else SHORT)[kind]
    if method != "DPF":
        return Run(*files, method, particles, schedule)
    # Through so sharp a plan some gradients are a million times the usual, and would throw Adam off.
    clip = ("--clip", "100") if epsilon == SHARP_EPSILON else ()
    return Run(*files, method, particles, schedule, ("--epsilon", epsilon, *clip))


def cell(paper: float, result: Result | None) -> str:
    return f"{paper:.2f} / " + (f"**{result.bound()}**, {result.time()}" if result else "not run")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--paper-schedule", action="store_true", help="train for as long as the paper does")
    args = parser.parse_args()
    trainer, (figure, all_axes) = Trainer(args), panels(len(PAPER))
    for (kind, papers), axes in zip(PAPER.items(), all_axes, strict=True):
        rows = []
        for method in METHODS:
            cells = dict.fromkeys([1, *COUNTS], "")
            for n, paper in papers[method].items():
                result = trainer.fit(run_of(kind, method, n, args.paper_schedule))
                cells[n] = cell(paper, result)
                if result and n == 4:
                    plot_history(axes, result, "bound", method)
            rows.append([f"DPF, ε = {SHARP_EPSILON}" if method == "DPF" else method, *cells.values()])
        blurred = (trainer.fit(run_of(kind, "DPF", n, args.paper_schedule, DEFAULT_EPSILON)) for n in COUNTS)
        rows.append([f"DPF, ε = {DEFAULT_EPSILON}", "", *map(cell, papers["DPF"].values(), blurred)])
        print_table([f"{kind.capitalize()} B", *(f"N = {n}" for n in [1, *COUNTS])], rows)
        axes.set(title=f"{kind} B, N = 4", ylabel="bound", ylim=(papers["IWVI"][4] - 80, papers["IWVI"][4] + 15))
    all_axes[0].legend()
    trainer.save(figure, "table1.png")


if __name__ == "__main__":
    main()
