"""The settings of `ModelSearch`. They were chosen on the tuning half of `benchmarks/judge`."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Tuning:
    """Lengths are in radians, and h is the mean curvature of one parameter.

    Attributes:
        uses_cross: Whether a round measures energies on a cross, in place of shifting each gate.
        memory: How many of the latest points the model is fitted to.
        length: The distance over which the energy departs from a quadratic.
        doubt: The error expected of an entry of the guessed Hessian, over h. The data adjust it.
        diagonal: The guessed Hessian is this share of the measured diagonal. Angles that act alike
            leave most directions flatter than any one angle is.
        misfit: The error of the kernel one radian away, over h. It discounts distant points.
        radius: The longest step.
        jitter: Steps are damped so that noise moves a flat direction by at most this much.
        end_jitter: The same limit, in units of (remaining / h)^¼ / √n. It keeps the walls of a
            bent valley from costing more than is left to gain.
        least_damping: A share of the median curvature. A long step along a bent valley lands on
            its wall, so near a fine tolerance the search would otherwise never come to rest.
        look_ahead: The next round measures this share of the last step beyond the best point,
            which follows a valley faster and teaches the model the curvature along it.
        first_shots: The first round's shots, for each gate or for each point of the cross.
        growth: The factor by which the shots change from one round to the next.
        quiet: The shots grow while the squared slopes are below this multiple of their variance.
        loud: They shrink once the squared slopes are this many times above that limit.
        patience: After so many rounds `quiet` has doubled, which trades shots for rounds.
        aim: The shots stop growing once noise hides less than this share of the tolerance.
        reach: How far the gain is counted along a flat direction, over the fourth root of n.
        noise_weight: The share of a slope's variance that counts as a slope not yet seen.
        curvature_margin: A curvature counts as lower by this many of its errors, times √n. The
            extreme eigenvalues of a random matrix grow in that way.
        softest: A direction that may be flat is assumed to curve by this share of the median. With
            many angles, most flat directions leave the state as it is, and their slopes are noise.
        trail: While some direction may be flat, the gain of this many rounds must be small too.
        trail_weight: That gain counts this many times.
        tries: So many rounds must also have measured some way out along such a direction.
        try_length: How far out they measure, in radians for each gate.
        try_share: They take this share of a round's shots.
        try_from: They begin once the model allows a gain of less than so many tolerances, or else
            last of all. A try gains nothing, so an early one makes a descent seem to have ended.
        budget_rounds: How many rounds share the shots where no tolerance is given.
        ramp: Each of those rounds is larger than the one before by this factor.
        cooling: There, `jitter` falls with this power of the share of the shots that is left.
        price: The shots of a run, in units of a slope's variance at one shot, times
            n^crowding / √(h · tolerance³), with h at least the tolerance. Only forecasts use it.
        crowding: More angles leave more directions flat, and a cross learns those slowly.
    """

    uses_cross: bool = False
    memory: int = 20
    length: float = 2.0
    doubt: float = 0.32
    diagonal: float = 0.3
    misfit: float = 0.033
    radius: float = 1.0
    jitter: float = 0.6
    end_jitter: float = 2.6
    least_damping: float = 0.05
    look_ahead: float = 0.75
    first_shots: float = 120
    growth: float = 1.3
    quiet: float = 1.1
    loud: float = 5.0
    patience: float = 50
    aim: float = 0.55
    reach: float = 0.26
    noise_weight: float = 0.22
    curvature_margin: float = 1.1
    softest: float = 0.035
    trail: int = 8
    trail_weight: float = 1.2
    tries: int = 2
    try_length: float = 0.4
    try_from: float = 0.0
    try_share: float = 0.5
    budget_rounds: int = 100
    ramp: float = 1.03
    cooling: float = 0.7
    price: float = 1.4
    crowding: float = 1.0


FOR_SHIFTS = Tuning()
# Where the expansion is no guide to excitations, their energy is as a rule rich in saddles.
FOR_EXCITATIONS = replace(
    FOR_SHIFTS,
    memory=18,
    doubt=0.28,
    diagonal=0.4,
    first_shots=400,
    softest=0,
    trail=7,
    tries=8,
    try_from=1.0,
    try_share=0.25,
    try_length=0.5,
)
FOR_CROSS = replace(
    FOR_SHIFTS,
    uses_cross=True,
    memory=320,
    length=1.6,
    misfit=0.001,
    radius=0.82,
    jitter=0.77,
    end_jitter=2.4,
    least_damping=0,
    look_ahead=0.85,
    first_shots=100,
    growth=1.4,
    quiet=0.86,
    patience=45,
    reach=0.23,
    noise_weight=1.2,
    curvature_margin=0.95,
    softest=0,
    trail=4,
    tries=6,
    try_length=0.35,
    try_from=3.0,
    budget_rounds=45,
    ramp=1.12,
    price=0.018,
    crowding=3.0,
)
