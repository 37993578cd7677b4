"""The backward regression of kernels/training.h, on NumPy arrays."""

import numpy as np

from gpumc.arrays import Floats
from gpumc.backends.base import Backend
from gpumc.backends.launch import Regression, Training
from gpumc.codegen.evaluation import evaluate_block

NEVER = 1e30  # a value of waiting that nothing beats
ALLOWED, PAID, VALUE = range(3)  # the first notes; the other inputs and the martingales follow
COLLINEAR = 1e-10


def train_on_arrays(backend: Backend, regression: Regression, training: Training) -> None:
    """One trade's paths already fill the cache, so the trades are taken in turn."""
    for trade, (future, finals) in enumerate(zip(training.future, training.finals, strict=True)):
        if training.begins:
            future[...] = finals
        for slot in reversed(range(*training.dates[trade : trade + 2])):
            training.rules[slot] = _fit_date(backend, regression, training.notes[slot], future)
        for which, rows in enumerate((future - finals, future, finals) * training.ends):
            solution = _solve(backend, np.vstack([np.ones(rows.shape[1]), rows[1:], rows[0]]))
            training.verdicts[trade, which] = solution[0], solution[-1] / rows.shape[1] ** 2


def _fit_date(backend: Backend, regression: Regression, notes: Floats, future: Floats) -> Floats:
    (chosen,), inputs = np.nonzero(notes[ALLOWED] > 0.5), regression.inputs
    if len(chosen) < 4 * regression.width:
        return np.where(np.arange(regression.width) == 2 * inputs, NEVER, 0)
    notes, later = notes.take(chosen, axis=1), future.take(chosen, axis=1)
    raw, martingales = notes[VALUE : VALUE + inputs], notes[VALUE + inputs :]
    centres, variances = raw.mean(axis=1), raw.var(axis=1)
    scales = np.where(variances > 1e-12 * centres**2, variances**-0.5, 0)
    state = [*((raw - centres[:, None]) * scales[:, None]), *(later[1:] - martingales)]
    terms = evaluate_block(regression.program, "finish", {"state": state, "number": centres})
    columns = np.stack(np.broadcast_arrays(*terms, later[0] - notes[PAID]))
    coefficients = _solve(backend, columns)[: regression.basis]
    (taken,) = np.nonzero(notes[VALUE] > coefficients @ columns[: regression.basis])
    future[:, chosen[taken]] = np.vstack([notes[PAID] + notes[VALUE], martingales])[:, taken]
    return np.concatenate([centres, scales, coefficients])


def _solve(backend: Backend, columns: Floats) -> Floats:
    """The least-squares coefficients for the last column, and then its residual sum of squares."""
    gram = backend.gram(columns, columns)
    sizes, unknowns = gram.diagonal().copy(), len(gram) - 1
    inverses, solution = np.zeros(unknowns), np.zeros(len(gram))
    for c in range(unknowns):
        inverses[c] = 1 / gram[c, c] if gram[c, c] > COLLINEAR * sizes[c] else 0
        gram[c + 1 :, c + 1 :] -= np.outer(gram[c + 1 :, c] * inverses[c], gram[c + 1 :, c])
    for c in reversed(range(unknowns)):
        solution[c] = (gram[-1, c] - gram[c + 1 : -1, c] @ solution[c + 1 : -1]) * inverses[c]
    solution[-1] = gram[-1, -1]
    found: Floats = solution + 0 * sizes.sum()  # NaN if any column was not finite
    return found
