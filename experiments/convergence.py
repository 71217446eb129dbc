"""The paper's convergence curves: the bound during training, at N = 4, on four linear Gaussian models."""

from training import METHODS, Trainer, linear_run, panels, parser_for, plot_history, print_table

SETTINGS = ["dx25_dy1_sparse", "dx25_dy1_dense", "dx25_dy25_sparse", "dx25_dy25_dense"]
# The paper gives numbers only for dx25_dy25_sparse with beta held at 1.
PAPER = {"IWVI": -456.20, "VSMC": -453.32, "VMPF-BG": -451.85}


def main() -> None:
    trainer = Trainer(parser_for(__doc__).parse_args())
    figure, all_axes = panels(len(SETTINGS))
    rows = []
    for setting, axes in zip(SETTINGS, all_axes, strict=True):
        biased = linear_run(setting, "VMPF-BG", 4)
        exact, cells, finals = trainer.exact(biased), [], []
        for method in METHODS:
            # As in the paper: from scratch, 20,000 iterations are too few there.
            start = biased if (setting, method) == ("dx25_dy1_dense", "VMPF-UG") else None
            result = trainer.fit(linear_run(setting, method, 4, start=start))
            cells.append(result.bound() if result else "not run")
            if result:
                plot_history(axes, result, "bound", method)
                finals.append(result.report["bound"])
        rows.append([f"`{setting}`", f"{exact:.2f}", *cells])
        axes.axhline(exact, color="black", label="log p(y)")
        gap = exact - min(finals, default=exact - 1)
        axes.set(title=setting, ylim=(exact - 2 * gap, exact + 0.1 * gap))
    all_axes[0].set_ylabel("bound")
    all_axes[0].legend()
    print_table(["Setting", "log p(y)", *METHODS], rows)

    held = {method: trainer.fit(linear_run("dx25_dy25_sparse", method, 4, "--fix", "beta")) for method in PAPER}
    print_table(
        ["`dx25_dy25_sparse --fix beta`", "Paper", "Ours", "Time"],
        (
            [method, f"{PAPER[method]:.2f}", *([ours.bound(), ours.time()] if ours else ["not run", ""])]
            for method, ours in held.items()
        ),
    )
    trainer.save(figure, "convergence.png")


if __name__ == "__main__":
    main()
