"""The README's chart."""

import matplotlib
from matplotlib.figure import Figure


def draw(results, machine, path):
    shown = sorted((result for result in results if result.charted), key=lambda result: result.ratio)
    figure = Figure(figsize=(9, 1.3 + 0.34 * len(shown)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh([result.work for result in shown], [result.ratio - 1 for result in shown], left=1, color="#c2410c")
    axes.bar_label(bars, [f"{result.ratio:,.0f}x" for result in shown], padding=4)
    axes.set_xscale("log")
    axes.set_xlim(1, 2.5 * shown[-1].ratio)
    axes.set_xlabel(f"Times faster than mongod {machine['mongod']}, end to end (log scale)")
    axes.set_title(
        f"Hotfield on {', '.join(machine['devices'])}, on a machine with {machine['cores']} cores", loc="left"
    )
    axes.spines[["top", "right"]].set_visible(False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hotfield"}):
        figure.savefig(path, metadata={"Date": None})
