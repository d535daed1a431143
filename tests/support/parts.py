"""The least search that one part needs: steps at a fixed price, and the part, in turn."""

import numpy as np

import pwcgpu as pwc
from pwcgpu._models.part import Fit


def with_steps(fit):
    y, noise = fit.level_data(), fit.white if fit.noise is None else fit.noise
    steps = pwc.jump_penalty(y, gamma=noise**2 * (3 + np.log(y.shape[1]))).signal
    return fit.replace(steps=steps, noise=np.std(y - steps, axis=1))


def plain_fit(x):
    return with_steps(Fit(x, np.full(len(x), x.shape[1]), pwc.estimate_noise(x)))


def alternate(part, fit, rounds=4):
    settings = part.propose(fit)
    assert settings[part.name].all()
    fit = part.start(fit.replace(settings=settings, steps=None, noise=None))
    for _ in range(rounds):
        fit = part.refit(with_steps(fit))
    return with_steps(fit)
