"""The constants that were tuned on our own circuits, and so may suit others less well.

Each group names the circuits that it was tuned on, and the study in `experiments/` that measures its effect. The
searches themselves are not kept. After changing a constant, run that study, and then `experiments.defaults`, which
tries the defaults on surface, toric and colour codes. Constants that only bound memory or time stay with their code.
"""

# How the pruned sum ranks its states, in `sums/outlook.py`. Tuned on the d=7 flag circuits, for the fewest
# disagreements with a far wider search in a given time. Study: experiments.circuits.
OUTLOOK_PASSES = 2
FIRST_POTENTIAL_POWER = -0.7  # A fired detector's first potential is this power of its faults' summed odds.
BLIND_SHARE = 0.005  # So much of the faults' plain odds is added to what the shot implies.
OUTLOOK_POWER = 0.85  # The outlook is flattened by this power.

# How the pruned sum prunes, in `sums/pruned.py`. Tuned on the flag circuits at p=0.001. Study: experiments.circuits.
SECOND_PASS_FACTOR = 4  # The second pass keeps this many times the states of the first.
SECOND_PASS_DOUBT = 5.3  # It takes the shots whose log-odds are below this.
PRUNING_SCALE = 0.78  # With N states, one is dropped if it has less than this times N^-1.5 of the best score.
USUAL_FIRING_RATE = 0.03  # Where detectors fire less often than this, that share is lowered.
BRINK = 10  # A shot is tried again if its best survivor was within this factor of being dropped.

# Where the pruned sum runs out of room. Tuned on toric codes and wide flag circuits. Study: experiments.defaults.
MOST_OPEN_EVENTS = 2.0  # With more fired detectors open at once, on average, a matcher is the stronger decoder.
LOSS_PER_CUT = 8  # Its surplus of errors is six to eight times the mean score that it drops for lack of room.

# Belief propagation and the quick matcher, in `matching/`. Tuned on the flag circuits. Study: experiments.circuits.
BELIEF_ITERATIONS = 6
BELIEF_ITERATIONS_IN_STEP = 10  # The schedule that a GPU can follow converges more slowly.
BELIEF_INERTIA = 0.3  # In that schedule, each fault keeps this share of its last message, or they overshoot together.
PARTNER_TRUST = 0.5  # Detectors that fire together may also belong to other faults, so their evidence is discounted.
FLAG_DEGREE = 0.7  # A flag takes part in at most this share of the faults that a neighbouring stabilizer does.

# The stretches of a long shot, in `decoders/stretched.py`. Tuned on the flag circuit and the dynamic schedule at d=5.
# Study: experiments.long.
STRETCH_MARGIN = 3  # The rounds on each side of a doubt whose events join its sum, and that its stretch adds.
# A doubt whose gap is below the first takes the events of one more round, and one above the second of one fewer.
CLOSE_AND_FAINT_DOUBT = (2.0, 4.0)
PART_ROUNDS = 32  # A large cluster is cut into parts with the events of so many rounds. This one was set at d=7.

# Belief propagation between leaks and detectors, in `steering/leak_beliefs.py`. Tuned on the flag circuit and the
# dynamic schedule at d=5. Study: experiments.leaks.
LEAK_PASSES = 8
LEAK_INERTIA = 0.7  # Each message keeps this share of its last value.
# A faint suspicion of a leak rests on the very events that the sum goes on to explain, and would count them twice. So
# the odds of a leak are raised to this power before they raise any rates.
LEAK_SHARPNESS = 1.5

# The log-odds of a flip are about this share of the matcher's complementary gap, in `steering/head.py`. Tuned on a
# simulated d=5 job with leakage and dead ancillas. Study: experiments.series.
GAP_SCALE = 0.5

# The priors of a fit, as standard deviations of the logarithm of a rate, in `models/builtin/likelihood.py`. Studies:
# experiments.sycamore and experiments.chips, on measured shots.
SPREAD_OF_KINDS = 1.0  # of a fault's copies in all rounds together
SPREAD_OF_COPIES = 0.3  # of one copy among them
# The weights of the detectors' moments against those priors, among which held-out shots choose. Each fit starts from
# the one before. Tuned on a simulated d=5 job with leakage and dead ancillas. Study: experiments.series.
TRUSTS_IN_MOMENTS = (1.0, 0.12, 0.015)

# The feed-forward network trains at least at this chance of an error on a qubit, since hard cases are otherwise too
# rare. A teacher's labels allow a higher one, by the types of error. Study: experiments.optimum.
TRAINING_P_CYCLE = 0.07
TAUGHT_P_CYCLE = {"X": 0.09, "Z": 0.09, "XZ": 0.125}

# The work of a shot, in about nanoseconds on one core, by which the trial ranks methods in `decoders/work.py`. Only
# the proportions matter. Timed on the flag circuits. Study: experiments.benchmark, parts `circuits` and `rounds`.
EXACT_MULTIPLICATION_WORK = 1 / 8
PRUNED_UNIT_WORK, PRUNED_FAULT_WORK = 22, 3
PYMATCHING_EVENT_WORK, CORRELATED_FACTOR = 280, 3
EDGE_WORK, EVENT_WORK, BELIEF_FAULT_WORK = 5, 700, 6
BOTH_CLASSES_FACTOR, FEW_EVENTS = 1.7, 10  # Weighing both classes costs this multiple, and more past so many events.
