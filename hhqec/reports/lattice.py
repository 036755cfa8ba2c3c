"""A picture of the code, with an error and its gauge representative."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle, Wedge

from hhqec.codes import gf2
from hhqec.codes.heavy_hex import HeavyHexCode

_X_GAUGE, _Z_GAUGE, _ERROR, _SYNDROME = "#F4B6AE", "#56A0D3", "#222222", "#F0C020"


def lattice_figure(code: HeavyHexCode, error: torch.Tensor, pauli: str) -> Figure:
    """Draw the code with an error on it. `error` holds d*d zeros and ones, and its type is `pauli`."""
    side = 2.5 + 0.45 * code.d
    figure = Figure(figsize=(2 * side, side + 1.3), layout="constrained")
    shown = {f"{pauli} error": error, "its gauge representative": code.representative(error, pauli)}
    for axes, (title, qubits) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        axes.set(title=title, aspect="equal", xlim=(-0.7, code.d - 0.3), ylim=(code.d - 0.3, -0.9))
        axes.set_axis_off()
        _draw(axes, code, qubits, pauli)
    handles = {
        "X gauge": Patch(color=_X_GAUGE),
        "Z gauge": Line2D([], [], color=_Z_GAUGE, linewidth=4),
        f"data qubit with {pauli}": Line2D([], [], color=_ERROR, marker="o", linestyle="", markersize=10),
        "flipped stabilizer": Line2D(
            [], [], color=_SYNDROME, marker="*", linestyle="", markersize=14, markeredgecolor="black"
        ),
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw(axes: Axes, code: HeavyHexCode, error: torch.Tensor, pauli: str) -> None:
    d = code.d
    places = np.array([(qubit % d, qubit // d) for qubit in range(d * d)], float)
    for gauge in code.x_gauges.bool().numpy():
        x, y = places[gauge].mean(0)
        if gauge.sum() == 4:
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, color=_X_GAUGE, linewidth=0))
        else:
            axes.add_patch(Wedge((x, y), 0.5, *((180, 360) if y == 0 else (0, 180)), color=_X_GAUGE, linewidth=0))
    for gauge in code.z_gauges.bool().numpy():
        axes.plot(*places[gauge].T, color=_Z_GAUGE, linewidth=4)
    stabilizers = code.z_stabilizers if pauli == "X" else code.x_stabilizers
    for stabilizer in stabilizers[gf2.matmul(stabilizers, error).bool()].bool().numpy():
        x, y = places[stabilizer].mean(0)
        x += 0 if stabilizer.sum() > 2 else 0.35 if x else -0.35
        axes.plot(x, y if pauli == "X" else -0.7, "*", color=_SYNDROME, markersize=18, markeredgecolor="black")
    for qubit, ((x, y), hit) in enumerate(zip(places, error.tolist(), strict=True)):
        axes.plot(x, y, "o", color=_ERROR if hit else "white", markeredgecolor="0.3", markersize=17)
        axes.text(x, y, str(qubit), color="white" if hit else "0.3", ha="center", va="center_baseline", fontsize=8)
