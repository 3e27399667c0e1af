"""Design a rod together with its control: `python examples/design.py`.

A heater at the left end has to warm the right end, while the rod loses heat along its length. The conductivities of
its sections have a fixed sum. Which of them make the optimal control cheapest? `scipy.optimize.minimize` searches on
the reduced model with `cost_gradient`, and the full model checks the result.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, minimize

import pymor_fta as fta

SECTIONS, ELEMENTS = 4, 400
LOWEST, HIGHEST = 0.2, 3.0


def rod() -> fta.OptimalControlModel:
    """Linear elements with a lumped mass. The parameter k holds the conductivity of each section."""
    nodes, width = ELEMENTS + 1, 1 / ELEMENTS
    differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(ELEMENTS, nodes))
    section_of = np.arange(ELEMENTS) * SECTIONS // ELEMENTS
    mass = width * abs(differences).sum(axis=0) / 2
    conduction = [
        (f'-k[{section}]', differences.T @ sp.diags_array((section_of == section) / width) @ differences)
        for section in range(SECTIONS)
    ]
    system = fta.LTVModel(
        [*conduction, (-3, mass)],
        B=np.eye(nodes, 1),
        C=np.eye(1, nodes, ELEMENTS),
        E=mass,
        time_grid=fta.TimeGrid.uniform(0.5, 40),
        parameters={'k': SECTIONS},
    )
    return fta.OptimalControlModel(system, control_weight=1e-3, target_output=1, control_bounds=(0, 10))


def best_conductivities(model: fta.OptimalControlModel) -> np.ndarray:
    even = np.ones(SECTIONS)
    # The tolerances of the search suit a function of about one.
    scale = model.optimize(even, certify=False).cost
    result = minimize(
        lambda k: model.optimize(k, certify=False).cost / scale,
        even,
        jac=lambda k: model.cost_gradient(k)['k'] / scale,
        method='SLSQP',
        bounds=[(LOWEST, HIGHEST)] * SECTIONS,
        constraints=LinearConstraint(even, SECTIONS, SECTIONS),
        tol=1e-10,
    )
    if not result.success:
        raise RuntimeError(result.message)
    return result.x


def main() -> None:
    fom = rod()
    rom = fta.reduce(fom, fom.parameters.space(LOWEST, HIGHEST), rtol=1e-4).rom
    for name, k in (('even', np.ones(SECTIONS)), ('best', best_conductivities(rom))):
        solution = rom.optimize(k)
        print(f'{name}: k = {k.round(4)}')
        print(f'  cost {solution.cost:.8f} ± {solution.bounds.cost:.1e}, in the full model {fom.optimize(k).cost:.8f}')


if __name__ == '__main__':
    main()
