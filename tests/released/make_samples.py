"""Objects whose pickles must load in every later release.

`format_1.pickle` is what this script wrote with commit a0bcc09 on the path. It is never rewritten.
"""

import pickle
import sys

import numpy as np

import pwcgpu as pwc
from pwcgpu import kernels, losses, solvers

X = np.array([[0.1, -0.2, 0.0, 5.1, 4.8, 5.2, 2.0, 2.1], [1.0, 1.2, 0.9, 1.1, 7.0, 7.2, 6.9, 7.1]])


def samples():
    band = {"sequence": kernels.Hard(2), "value": kernels.Soft(0.5)}
    return {
        "result": pwc.jump_penalty(X, gamma=0.5, weights=np.arange(1.0, 9)),
        "results": pwc.total_variation([X[0], X[1, :6]], gamma=0.3),
        "denoised": pwc.denoise(X, noise=0.2, correlation=0, gamma=4, outlier_height=0),
        "states": pwc.hmm(X[1], k=2),
        "segments": pwc.jump_penalty(X, gamma=0.5).segments(),
        "fusion path": pwc.total_variation_path(X[0]),
        "jump path": pwc.jump_penalty_path(X[0]),
        "functional": pwc.likelihood(losses.Huber(0.4))
        + 0.7 * pwc.regularizer(losses.Square(), **band)
        + pwc.regularizer(losses.Custom(np.cosh, influence=np.sinh)),
        "losses": [
            *(losses.Absolute(), losses.Count(), losses.Hard(0.5, p=1), losses.Huber(0.3)),
            *(losses.Power(1.5), losses.Quantile(0.2), losses.Soft(2.0), losses.Square()),
        ],
        "kernels": [kernels.Adjacent(), kernels.Aligned(), kernels.Global(), *band.values()],
        "solvers": [
            *(solvers.AdaptiveEuler(), solvers.CoordinateDescent(), solvers.Euler(0.1)),
            *(solvers.Exact(), solvers.Greedy("removal"), solvers.InteriorPoint()),
            *(solvers.Midpoint(), solvers.Proximal(), solvers.RungeKutta()),
        ],
        "warning": pwc.ConvergenceWarning("row 0 had not converged"),
        "recording": pwc.Recording(X, ("a", "b"), np.arange(8.0), "time", 0, ("a note",)),
    }


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(samples()))
