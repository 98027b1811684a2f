"""Particle transport: move the mean, and nothing else.

The task says only where the mean must end, so the shape of the final distribution is free. Any change of
shape costs extra and earns nothing. The best plan is therefore a rigid shift by the distance L, whatever the
start, and it produces the entropy L^2 / (D tau).

To drag a cloud at the speed v, slide the potential that holds it, and tilt that by the friction kT v / D.
"""

import numpy as np
from _lesson import compare, draw_protocol, load, panels, save

import kantoropt as ko

DURATION, DIFFUSION, DISTANCE = 2, 0.5, 2.25

solution = ko.solve(load("transport"))
print(solution, end="\n\n")

compare("entropy production", solution.value, DISTANCE**2 / (DIFFUSION * DURATION))

starts = np.array([-0.5, 0.5])
for start, end in zip(starts, solution.map(starts), strict=True):
    compare(f"distance moved from x = {start}", end - start, DISTANCE)

# A multiplier is a price: the derivative of the least cost by the constraint's bound.
price = solution.constraints[0].multiplier
compare("cost of going further, per unit length", price, 2 * DISTANCE / (DIFFUSION * DURATION))

# On average the potential pushes just hard enough to balance the friction.
x = np.linspace(-1.5, 4.3, 800)
halfway = DURATION / 2
push = np.trapezoid(solution.protocol.force(halfway, x) * solution.protocol.density(halfway, x), x)
compare("mean force halfway", push, DISTANCE / DURATION / DIFFUSION)

figure, (left, right) = panels(2)
draw_protocol(left, right, solution.protocol, DURATION, x, ceiling=10, times=3)
save(figure, "transport")
