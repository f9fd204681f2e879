"""The thresholds at which a fit decides what to believe, or what to warn of.

`score` has the penalties that choose a structure. Sizes of blocks, counts of steps and
numerical guards decide nothing about a plant, and stay beside their code. A *spread* is
a standard deviation, and *nats* are differences of a log-likelihood.
"""

# Evidence

# A p-value. A fit makes dozens of tests, and few right fits should fail one.
SURE = 1e-4
# A one-sided likelihood-ratio test at about 0.2 %.
SIGNIFICANT_NATS = 4.0
# Two fits that differ by less have found one optimum.
SAME_OPTIMUM_NATS = 1.0

# Scores

# A join of two records changes the one-step error by this many times the most that the
# training records do, and by this many times its median, which noise does not reach.
JOIN_OVER_TRAINING, JOIN_OVER_MEDIAN = 1.5, 7.0
# The fall in the errors' variance that a fresh state must bring there.
JOIN_CURE = 2.0
# Steps of an index that part two records for a metric. Dropped rows leave shorter gaps.
LONG_GAP = 20

# Screening

# Distinct values, under which an output is a switch or a count, and repeats by nature.
SENSOR_VALUES = 8
# The share of repeats, under which a sensor's noise shows in each row.
NOISY_REPEATS = 0.2
# Usual moves of an output, beyond which one is abrupt. Normal noise stays under it.
ABRUPT_MOVES = 6.0
# Rows, from which a rest is suspect even in a sensor that often repeats itself.
SUSPECT_REST = 30
# What rests or jumps more often does so by its nature, as under dry friction.
MOST_RESTS, MOST_JUMPS = 3, 8
# Spreads of an output. A rest that is nearer to the plant's course biases nothing.
HARMLESS_REST = 0.02
# The share of rows that spikes may put beyond the end of a sensor's range.
BEYOND_RAIL = 0.03
# The share of a suspect's squared errors that its mend may leave. A kick leaves more.
MEND_LEAVES = 0.1
# The share of a spike that is left in the next row, from which the plant took it in.
KICK_LINGERS = 0.5
# Standard deviations, within which the fitted model explains a value and gets it back.
EXPLAINED_SIGMAS = 3.5
# How far an input leaps beyond its usual range, in such ranges. Later data are not
# mended, so an input is left as it comes unless some leap is gross.
INPUT_LEAP, GROSS_INPUT_LEAP = 0.75, 2.0

# Rest, levels and feedback

# Shares of a signal's range. A smaller move is the noise of its sensor.
INPUT_MOVE, QUIET_OUTPUT = 0.1, 0.02
# Spreads of an output, under which different levels bias nothing.
LEVELS_APART = 0.05
# A mode at rest mimics a change of level for a few nats, and so the score can miss one.
# It is clear anyway if it is this share of all that the inputs leave unexplained.
CLEAR_LEVEL = 0.8
# What a constant must gain, before a physical model gets offsets unasked.
OFFSET_NATS = 10.0
# The share of the evidence of feedback left once a true controller is taken out.
CONTROLLER_LEAVES = 0.6

# Filters

# What a filter must gain on an output's spectrum, and then in the model's likelihood.
FILTER_NATS = 15.0
# The noise ahead of a filter over that after it, from which its roll-off shows.
FILTER_DEPTH = 30.0
# The share of that noise which the model must take for noise too. Less is left where
# the plant's own response rolls off.
FILTER_NOISE = 0.5
# For each row, what a filter or a dead time must gain while the model has another flaw.
EVIDENT_NATS = 0.2

# Structure. A plant outside the model's class lets any further parameter gain a little
# in each row, so on a long record these gains must grow with the rows.

USEFUL_LAG_NATS = 0.005  # for each row, of a further lag of an input
SPECTRAL_STATE_NATS = 0.004  # for each frequency, of a further state
NONLINEAR_STATE_NATS = 0.03  # for each value; a nonlinear state also costs much time
# What a stable model may lose for each value, before an unstable one is believed.
STABLE_ORDER_NATS, UNSTABLE_RESPONSE_NATS = 0.05, 0.1
# The share of a measured gain that an instrument's own smooth errors reach. No state is
# spent on less, and an unstable model must differ from a stable one by ten times that.
RESPONSE_ACCURACY = 1e-3
# What the first lag of a response must gain, to show that the idle ones before it are
# dead time. That is 25 standard errors, as three lags in series rise sevenfold from one
# lag to the next. Where there is a dead time anyway, a sample more does little harm.
SHARP_ONSET_NATS, LATE_ONSET_NATS = 300.0, 30.0
# The price of any nonlinearity, as weights that have faded away cost no evidence.
NONLINEARITY_NATS = 5.0
# The most damping of a resonance, and the least radius of its pole.
RESONANT_DAMPING, RESONANT_RADIUS = 0.05, 0.97
# Its peak, over the rest of the model. A motor's ripple stands out less.
RESONANT_PEAK = 3.0
# The share of the longest record, beyond which a lag may be an integrator.
INTEGRATOR_LAG = 0.1
# Times the likeliest settling time of a path, which only a drift can call for.
ASTRAY_LAG = 5.0
# Times the outputs of a linear fit, beyond which a nonlinear model has run away.
RUNAWAY_OUTPUTS = 3.0
# Shares of the range of training, for which a nonlinearity goes on past each end. The
# widest is taken at which the model does not run away.
FENCE_MARGINS = 1.0, 0.3, 0.05
# The share of an output's spread that a simulation may leave, if it tells anything.
UNSIMULATED = 0.9
# What a whole record's simulation may lose for each value to its segments', before
# those are made longer. That is errors of one and a half times the size.
DRIFTING_NATS = 0.4
# The rows over which a simulation's errors are correlated, from which it can learn a
# short record's disturbances by heart, if it has fewer independent errors than this
# for each parameter.
DISTURBED_ROWS, SCARCE = 3.0, 4.0
# Two fits have done so too if other inputs part them by so many times their errors, and
# by more than this share of the outputs' spread.
PARTED, HARMLESS_GAP = 3.0, 0.05
# Evidence ranks such fits only roughly, so all that come this near the best have a say.
CONSENSUS_NATS = 50.0

# Warnings

# Shares of a response: an error that shows in a plot, and one that misleads a design.
VISIBLE, WRONG = 0.15, 0.2
# Relative standard errors, from which the data leave a quantity in doubt. That of a
# step response makes a 95 % interval of a quarter each way.
VAGUE_STEP, VAGUE_GAIN, VAGUE_PARAMETER = 0.12, 0.15, 0.5
# That of a step response which counts as good, for an interval of a tenth each way.
GOOD_STEP = 0.05
# The share by which the data must narrow a prior, to have informed its parameter.
UNINFORMED = 0.05
# Time constants in the data, below which a mode may be a drift.
DRIFT_SETTLINGS = 20
# The inflation of a parameter's variance by others, from which they stand in for it.
ENTANGLED = 100.0
# A model's one-step errors over a regression's. Only chance takes a right one past 1.
SLIGHT_SHORTFALL, GROSS_SHORTFALL = 1.05, 1.2
# The share of an output that a sound simulation may leave.
SOUND_SIMULATION = 1 / 3
# The fall of power from a third of the Nyquist frequency to near it, that only a filter
# makes. A regression predicts filtered noise, so it is no fair rival there.
FILTERED_CLIFF = 1e4
# The share of an input that the rounding of a log may leave, if a law sets it.
EXACT_FEEDBACK = 0.05
# Values for each parameter, under which the usual standard errors do not hold.
VALUES_PER_PARAMETER = 8
# What too short a window may cost, for each state and one more.
WINDOW_NATS = 2.0
# The share of a channel's range in training, past either end, that is extrapolation.
EXTRAPOLATION = 0.25
