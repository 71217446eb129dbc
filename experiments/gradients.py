"""The gradient's variance during training, and the final bound against N.

The paper draws these and gives no numbers. It finds the unbiased gradient far noisier, above all early
on, and its final bound the higher one as N grows.
"""

from statistics import fmean

from matplotlib.axes import Axes
from training import METHODS, Trainer, linear_run, panels, parser_for, plot_history, print_table


def variance(trainer: Trainer, setting: str, axes: Axes) -> None:
    rows = []
    for method in ["VSMC", "VMPF-BG", "VMPF-UG"]:
        result = trainer.fit(linear_run(setting, method, 4, "--replicates", "2"))
        if result:
            plot_history(axes, result, "gradient_variance", method)
            values = result.column("gradient_variance")[1]
            rows.append([method, f"{fmean(values[:1000]):.3g}", f"{fmean(values[-1000:]):.3g}"])
    axes.set(title=f"{setting}, N = 4", ylabel="variance of the gradient", yscale="log")
    print_table(["Variance of the gradient", "First 1,000 iterations", "Last 1,000"], rows)


def final_bounds(trainer: Trainer, setting: str, counts: list[int], axes: Axes) -> None:
    rows = []
    for method in ["VMPF-BG", "VMPF-UG"]:
        results = {n: trainer.fit(linear_run(setting, method, n)) for n in counts}
        rows.append([method, *(result.bound() if result else "not run" for result in results.values())])
        done = {n: result.report for n, result in results.items() if result}
        bounds, errors = ([report[key] for report in done.values()] for key in ["bound", "standard_error"])
        axes.errorbar(list(done), bounds, errors, marker="o", label=method, color=f"C{list(METHODS).index(method)}")
    axes.axhline(trainer.exact(linear_run(setting, "VMPF-BG", 1)), color="black", label="log p(y)")
    axes.set_xscale("log", base=2)
    axes.set(title=setting, xlabel="N", ylabel="final bound")
    print_table(["Final bound", *(f"N = {n}" for n in counts)], rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--setting", default="dx25_dy25_sparse", help="a folder of data/lgssm")
    parser.add_argument("-n", "--particles", type=int, nargs="+", default=[2, 4, 8, 16, 32])
    args = parser.parse_args()
    trainer, (figure, (left, right)) = Trainer(args), panels(2)
    variance(trainer, args.setting, left)
    final_bounds(trainer, args.setting, args.particles, right)
    left.legend()
    right.legend()
    trainer.save(figure, "gradients.png")


if __name__ == "__main__":
    main()
