"""Draw the README's picture: python benchmarks/picture.py"""

import pathlib

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsvi as svi
from jaxsvi import methods, operators, sets

jax.config.update("jax_enable_x64", True)

N, STEPS, FLOOR = 100, 120, 1e-12

U = np.random.default_rng(0).random((N, N))
towards_C = operators.Diagonal(1.0, 0.5 - (U + U.T) / 2)
box = sets.Box(np.where(np.eye(N), 1, -0.1), np.where(np.eye(N), 1, 0.1))
problem = svi.Problem(towards_C, sets.PSDCone(N), towards_C, box, A=1, B=-1)

figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
for method in (methods.Default(), methods.ProximalADM(), methods.Descent(), methods.He()):
    residual = np.asarray(svi.trace(problem, method, STEPS).residual)
    axes.semilogy(np.arange(1, STEPS + 1), residual, label=type(method).__name__)
axes.set(xlabel="step", ylabel="residual", xlim=(0, STEPS), ylim=(FLOOR, 1))
axes.set_title(f"The nearest correlation matrix with bounds, {N} by {N}", fontsize=11)
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig(pathlib.Path(__file__).resolve().parents[1] / "docs" / "convergence.png", dpi=100)
