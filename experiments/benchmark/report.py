"""The table and the plot of worst ESS per second."""

import matplotlib.pyplot as plt

from experiments.benchmark import measure
from experiments.benchmark import results as saved
from experiments.benchmark.roster import OURS


def table(results: dict) -> str:
    lines = [
        "| Target | Sampler | Worst ESS per second | Ours ÷ it | Least ESS "
        "| First set-up, s | Later, s | Gap, s.e. |",
        "|---|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name, result in results.items():
        rates = {label: saved.median(own, "rate") for label, own in saved.counted(result).items()}
        for row, (label, own) in enumerate(result["samplers"].items()):
            cells, runs = [own["verdict"], "", "", "", ""], own["runs"]
            if label in rates:
                compared = label != OURS and OURS in rates and rates[label] > 0
                cells = [
                    measure.spread([run["rate"] for run in runs]),
                    measure.rounded(rates[OURS] / rates[label]) if compared else "",
                    measure.rounded(min(run["ess"] for run in runs)),
                    f"{runs[0]['setup']:.1f}",
                    f"{runs[-1]['setup']:.1f}",
                ]
            cells = ["" if row else name, label, *cells, saved.gap_cell(own)]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join([*lines, "", *saved.machines(results)])


def plot(results: dict) -> plt.Figure:
    rows = sum(len(result["samplers"]) + 0.6 for result in results.values())
    figure, ax = plt.subplots(figsize=(8, 1 + 0.21 * rows), layout="constrained")
    place, ticks, fastest = 0.0, {}, 1e5
    for name, result in results.items():
        for label, own in result["samplers"].items():
            ticks[place] = f"{name}: {label}"
            if own["verdict"]:
                ax.text(1.1, place, own["verdict"], va="center")
            else:
                rate = saved.median(own, "rate")
                fastest = max(fastest, rate)
                ax.barh(place, rate, color="#0072b2" if label == OURS else "0.7")
                ax.text(1.1 * max(rate, 1), place, measure.rounded(rate), va="center")
            place += 1
        place += 0.6
    ax.set(xscale="log", xlim=(1, 8 * fastest), ylim=(place - 0.6, -1))
    ax.set_xlabel("worst ESS per second, one core")
    ax.set_yticks(list(ticks), list(ticks.values()))
    return figure
