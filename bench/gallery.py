"""`python -m bench.gallery` redraws the figures of docs/gallery.md and rewrites its tables."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import pwcgpu as pwc
from pwcgpu._plots.paths import plot_regularization_path

from .gallery_methods import (
    METHODS,
    noisy_steps,
    solver_runs,
    unit_step,
    with_drift,
    with_outliers,
)
from .pages import DOCS, markdown, rewrite

_SHORT = 20  # samples in Figure 5
_COLUMNS = 3
_NEAR = 0.02  # of the step's height; a solver this near its last iterate has arrived


def _draw_fit(ax: Any, x: np.ndarray, m: np.ndarray, panel: str, title: str) -> None:
    ax.plot(x, ".", color="0.62", markersize=3)
    ax.plot(unit_step(len(x)), color="#2a6fb0", linewidth=0.7, drawstyle="steps-mid")
    ax.plot(m, color="#c8371e", linewidth=1.3, drawstyle="steps-mid")
    ax.set_title(f"({panel}) {title}" if panel else title, loc="left", fontsize=8)
    ax.tick_params(labelsize=8)


def _save(figure: Figure, name: str) -> None:
    """With a palette, which takes a third of the space."""
    png = io.BytesIO()
    figure.savefig(png, dpi=90)
    (DOCS / "images").mkdir(exist_ok=True)
    image = Image.open(png).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    image.save(DOCS / "images" / f"{name}.png", optimize=True)


def draw_methods(x: np.ndarray) -> Figure:
    rows = -(-len(METHODS) // _COLUMNS)
    figure = Figure(figsize=(11, 1.55 * rows), layout="constrained")
    axes = figure.subplots(rows, _COLUMNS, sharex=True, sharey=True).ravel()
    for ax, method in zip(axes, METHODS, strict=True):
        _draw_fit(ax, x, method(x).signal, method.panel, method.label)
    return figure


def draw_solvers(x: np.ndarray) -> Figure:
    runs = list(solver_runs(x[None]))
    figure = Figure(figsize=(9, 1.45 * len(runs)), layout="constrained")
    for (left, right), run in zip(figure.subplots(len(runs), 2, sharey=True), runs, strict=True):
        (path,) = run.paths
        _draw_fit(left, x, path[-1], run.panel, run.title)
        plot_regularization_path(np.arange(len(path)), path, right)
        right.set(xlabel="", ylabel="")
        right.tick_params(labelsize=8)
        for ax in (left, right):
            ax.locator_params(axis="x", integer=True)
    left.set_xlabel("sample")
    right.set_xlabel("step")
    return figure


def _error(signals: np.ndarray) -> str:
    squares = (signals - unit_step(signals.shape[1])) ** 2
    return f"{np.median(np.sqrt(squares.mean(axis=1))):.3f}"


def recovery_table(tasks: dict[str, np.ndarray]) -> list[list[str]]:
    table = [["Method"]]
    for name in tasks:
        table[0] += [f"{name}: error", "jumps", "just one"]
    for method in METHODS:
        table.append([(f"({method.panel}) " if method.panel else "") + f"`{method.label}`"])
        for x in tasks.values():
            fit = method(x)
            jumps = np.array([len(row) for row in fit.jumps()])
            table[-1] += [_error(fit.signal), f"{np.median(jumps):g}", f"{np.mean(jumps == 1):.0%}"]
    return table


def _steps_needed(path: np.ndarray) -> int:
    far = np.abs(path - path[-1]).max(axis=1) > _NEAR
    return int(np.flatnonzero(far).max(initial=-1)) + 1


def solver_table(signals: np.ndarray) -> list[list[str]]:
    table = [["Solver", "Steps", "Error"]]
    for panel, title, paths in solver_runs(signals):
        steps = np.median([_steps_needed(path) for path in paths])
        error = _error(np.array([path[-1] for path in paths]))
        table.append([f"({panel}) {title}" if panel else title, f"{steps:g}", error])
    return table


def draw_fit() -> Any:
    """The README's picture: steps under drift and outliers."""
    rng, t = np.random.default_rng(0), np.arange(1500)
    x = np.repeat([0, 4, 1.5, 6, 3], [300, 350, 200, 250, 400]) + 1.5 * np.sin(t / 170)
    x += 0.6 * rng.normal(size=len(t)) + 8 * rng.normal(size=len(t)) * (rng.random(len(t)) < 0.005)
    return pwc.denoise(x).plot()


def main() -> None:
    _save(draw_fit(), "fit")
    outliers = {f"Height {height}": with_outliers(height) for height in (1.5, 3)}
    drifts = {f"Rise {rise}": with_drift(rise) for rise in (0.5, 1)}
    _save(draw_methods(outliers["Height 1.5"][0]), "outliers")
    _save(draw_methods(drifts["Rise 1"][0]), "drift")
    _save(draw_solvers(noisy_steps(_SHORT)[0]), "solvers")
    tables = {"outliers": recovery_table(outliers), "drift": recovery_table(drifts)}
    for section, table in (tables | {"solvers": solver_table(noisy_steps(_SHORT))}).items():
        rewrite("gallery.md", section, markdown(table, "---:"))


if __name__ == "__main__":
    main()
