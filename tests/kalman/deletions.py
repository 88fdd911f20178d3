"""Each term and guard of `kalman`, with an edit that deletes it and the test that then fails.

An entry is (term, path, old, new, test id). `old` occurs exactly once in the file.
"""

BANK = "dsst_agents/estimators/kalman/bank.py"
BOUND = "dsst_agents/estimators/kalman/bound.py"
BUILD = "dsst_agents/estimators/kalman/build.py"
DECODER = "dsst_agents/estimators/kalman/decoder.py"
ESTIMATOR = "dsst_agents/estimators/kalman/estimator.py"
FRESH = "dsst_agents/estimators/kalman/fresh.py"
HEALTH = "dsst_agents/estimators/kalman/health.py"
MODEL = "dsst_agents/estimators/kalman/model.py"
PRIORS = "dsst_agents/estimators/kalman/priors.py"
RESIDUALS = "dsst_agents/estimators/kalman/residuals.py"
ROOTS = "dsst_agents/estimators/kalman/roots.py"
SCALES = "dsst_agents/estimators/kalman/scales.py"
SEEDING = "dsst_agents/estimators/kalman/seeding.py"
STREAMS = "dsst_agents/estimators/kalman/streams.py"
SUPERVISED = "dsst_agents/estimators/kalman/supervised.py"
SYSTEM = "dsst_agents/estimators/kalman/system.py"
UNCERTAINTY = "dsst_agents/estimators/kalman/uncertainty.py"
UPDATE = "dsst_agents/estimators/kalman/update.py"

DELETIONS = [
    # The bound, (12) to (14)
    (
        "distance, norm",
        BOUND,
        "block_norms(distance) + self.radii.norm",
        "self.radii.norm",
        "tests/kalman/test_bound.py::test_the_bound_covers_any_estimate",
    ),
    (
        "distance, each state",
        BOUND,
        "abs(distance) + self.radii.entries",
        "self.radii.entries",
        "tests/kalman/test_bound.py::test_the_bound_covers_any_estimate",
    ),
    (
        "every standing filter, norm",
        BOUND,
        "largest(block_norms",
        "min(block_norms",
        "tests/kalman/test_bound.py::test_a_lie_that_passes_every_test_is_covered[1]",
    ),
    (
        "every standing filter, each state",
        BOUND,
        "np.maximum.reduce",
        "np.minimum.reduce",
        "tests/kalman/test_bound.py::test_a_lie_that_passes_every_test_is_covered[1]",
    ),
    (
        "noise_radius, norm",
        BOUND,
        "norm=gaussian_radius(G)",
        "norm=0 * gaussian_radius(G)",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[measurement]",
    ),
    (
        "noise_radius, each state",
        BOUND,
        "entries=SIGMAS * deviations",
        "entries=0 * deviations",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[measurement]",
    ),
    (
        "start_radius, norm",
        BOUND,
        "norm=np.sqrt(largest_eigenvalue(Z @ Z.mT))",
        "norm=np.zeros(len(Z))",
        "tests/kalman/test_bound.py::test_the_worst_start_and_noise_nearly_reach_the_bound[start]",
    ),
    (
        "start_radius, each state",
        BOUND,
        "entries=np.linalg.norm(Z, axis=2)",
        "entries=np.zeros(Z.shape[:2])",
        "tests/kalman/test_bound.py::test_the_worst_start_and_noise_nearly_reach_the_bound[start]",
    ),
    (
        "the start is not counted twice",
        BOUND,
        "G = P - Z @ Z.mT / SIGMAS**2",
        "G = P",
        "tests/kalman/test_bound.py::test_the_worst_start_and_noise_nearly_reach_the_bound[start]",
    ),
    (
        "systematic_radius, norm",
        BOUND,
        "norm=np.linalg.norm(entries, axis=1)",
        "norm=np.zeros(len(M))",
        "tests/kalman/test_bound.py::test_every_corner_of_the_sensors_errors_is_covered[gain]",
    ),
    (
        "systematic_radius, each state",
        BOUND,
        "entries=entries)",
        "entries=0 * entries)",
        "tests/kalman/test_bound.py::test_every_corner_of_the_sensors_errors_is_covered[gain]",
    ),
    (
        "sensor errors do not cancel",
        BOUND,
        "np.abs(M).sum(axis=2)",
        "np.abs(M.sum(axis=2))",
        "tests/kalman/test_bound.py::test_every_corner_of_the_sensors_errors_is_covered[gain]",
    ),
    (
        "Chernoff's determinant",
        BOUND,
        "2 * _TAIL - log_det",
        "2 * _TAIL",
        "tests/kalman/test_filters.py::test_the_radius_has_the_stated_odds_and_little_to_spare[40]",
    ),
    (
        "the largest eigenvalue, not entry",
        BOUND,
        "return size * (power**2).sum(axis=(1, 2)) ** (0.5 / 2**_SQUARINGS)",
        "return size",
        "tests/kalman/test_bound.py::"
        "test_the_radius_of_a_start_is_its_longest_axis_in_any_direction",
    ),
    (
        "guard: G is zero",
        BOUND,
        "largest_eigenvalue(G) + TINY",
        "largest_eigenvalue(G)",
        "tests/kalman/test_bound.py::"
        "test_noise_that_is_lost_beside_the_start_has_a_radius_of_nearly_nothing[zero]",
    ),
    (
        "guard: P is zero",
        BOUND,
        ".max(axis=(1, 2)) + TINY",
        ".max(axis=(1, 2))",
        "tests/kalman/test_bound.py::"
        "test_noise_that_is_lost_beside_the_start_has_a_radius_of_nearly_nothing[zero]",
    ),
    (
        "guard: a variance below zero",
        BOUND,
        'np.abs(np.einsum("kii->ki", G))',
        'np.einsum("kii->ki", G)',
        "tests/kalman/test_bound.py::"
        "test_noise_that_is_lost_beside_the_start_has_a_radius_of_nearly_nothing[rounded-below]",
    ),
    # Prediction, (4)
    (
        "process noise in the prediction",
        BOUND,
        " + process_root @ process_root.T",
        "",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[prediction]",
    ),
    (
        "growth of the noise in the prediction",
        BOUND,
        "S = power @ uncertainty.root[chosen]",
        "S = uncertainty.root[chosen][:, :n]",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[error-predicted]",
    ),
    (
        "growth of the start in the prediction",
        BOUND,
        "Z = power @ uncertainty.start[chosen]",
        "Z = uncertainty.start[chosen][:, :n]",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[start-predicted]",
    ),
    (
        "growth of sensor errors in the prediction",
        BOUND,
        "systematic_radius(X[:, :, 1:])",
        "systematic_radius(bank.X[standing][:, :n, 1:])",
        "tests/kalman/test_bound.py::test_every_corner_of_the_sensors_errors_is_covered[gain]",
    ),
    (
        "the age of the samples",
        MODEL,
        "age = now - (bank.tick - 1)",
        "age = max(0, now - bank.tick)",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[prediction]",
    ),
    (
        "growth of early process noise",
        SYSTEM,
        "late.power @ early.noise_root",
        "early.noise_root",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[prediction]",
    ),
    (
        "known input in the prediction",
        BOUND,
        " + system.forced_response(last, now)[:n]",
        "",
        "tests/kalman/test_bound.py::test_the_known_input_moves_the_centre[ahead]",
    ),
    (
        "process noise in a step",
        UNCERTAINTY,
        "square_root(power @ self.root, noise_root)",
        "power @ self.root",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[process]",
    ),
    (
        "growth of the start in a step",
        UNCERTAINTY,
        "else power @ self.start",
        "else self.start",
        "tests/kalman/test_bound.py::test_the_worst_start_and_noise_nearly_reach_the_bound[start]",
    ),
    (
        "known input in a step",
        BANK,
        "X[:, :, 0] += system.drive(self.tick - 1)",
        "pass",
        "tests/kalman/test_bound.py::test_the_known_input_moves_the_centre[now]",
    ),
    (
        "known part of a reading",
        BANK,
        "y - system.feedthrough(tick)",
        "y",
        "tests/kalman/test_bound.py::test_the_known_input_moves_the_centre[now]",
    ),
    # The model, (1) to (3) and (7)
    (
        "measurement noise",
        SYSTEM,
        "variance = design.variance + reading_rounding**2",
        "variance = reading_rounding**2",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[measurement]",
    ),
    (
        "correlation of measurement noise",
        BUILD,
        "correlation=correlation,",
        "correlation=None,",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[correlated-measurement]",
    ),
    (
        "correlation of process noise",
        BUILD,
        "root = root @ _root(correlation_of(scenario.process_covariance))",
        "pass",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[correlated-process]",
    ),
    (
        "an unknown input's step",
        BUILD,
        "np.diag(unknown.step))",
        "np.diag(0 * unknown.step))",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[unknown-input]",
    ),
    (
        "an unknown input's effect",
        BUILD,
        "len(scenario.A) :] = unknown.B",
        "len(scenario.A) :] = 0",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[unknown-input]",
    ),
    (
        "calibration",
        BANK,
        "system.calibration_columns,",
        "0 * system.calibration_columns,",
        "tests/kalman/test_bound.py::"
        "test_every_corner_of_the_sensors_errors_is_covered[calibration]",
    ),
    (
        "gain error",
        BANK,
        "system.gain_columns * y[:, None]",
        "system.gain_columns * 0",
        "tests/kalman/test_bound.py::test_every_corner_of_the_sensors_errors_is_covered[gain]",
    ),
    (
        "gain error over 1 + g",
        BUILD,
        "gain_error=gain / (1 - gain)",
        "gain_error=gain",
        "tests/kalman/test_bound.py::test_every_corner_of_the_sensors_errors_is_covered[gain]",
    ),
    (
        "calibration over 1 + g",
        BUILD,
        "(scenario.calibration) / (1 - gain)",
        "(scenario.calibration)",
        "tests/kalman/test_bound.py::test_a_low_gain_magnifies_a_sensors_other_errors[calibration]",
    ),
    (
        "noise over 1 + g",
        BUILD,
        "variance / (1 - gain) ** 2",
        "variance",
        "tests/kalman/test_bound.py::test_a_low_gain_magnifies_a_sensors_other_errors[noise]",
    ),
    (
        "correlated noise over 1 + g",
        BUILD,
        "R = _for_any_gains(R, scenario.gain_error)",
        "pass",
        "tests/kalman/test_bound.py::"
        "test_gain_errors_do_not_undo_the_cancelling_of_correlated_noise[one]",
    ),
    (
        "rounding of the state",
        SYSTEM,
        "np.diag(state_rounding)",
        "np.diag(0 * state_rounding)",
        "tests/kalman/test_bound.py::test_rounding_is_covered_against_exact_arithmetic[state]",
    ),
    (
        "rounding of a reading",
        SYSTEM,
        "seen * self._reading_per_state + ",
        "",
        "tests/kalman/test_bound.py::test_rounding_is_covered_against_exact_arithmetic[reading]",
    ),
    (
        "rounding of a reading's known part",
        SYSTEM,
        " + self._largest_feedthrough + _SMALLEST",
        " + _SMALLEST",
        "tests/kalman/test_bound.py::test_rounding_is_covered_against_exact_arithmetic[offset]",
    ),
    (
        "the rounding follows the state",
        BANK,
        "return system.scales(sizes, self.scale, self.tick)",
        "return self.scale",
        "tests/kalman/test_bound.py::test_rounding_is_covered_against_exact_arithmetic[growth]",
    ),
    (
        "guard: singular correlations",
        BUILD,
        "added + _NUGGET * deviations**2",
        "added",
        "tests/kalman/test_bound.py::test_noise_that_is_the_same_at_two_sensors_cancels",
    ),
    (
        "guard: an exact sensor",
        BUILD,
        "(_LEAST_NOISE * np.linalg",
        "(0 * np.linalg",
        "tests/kalman/test_thresholds.py::test_a_lie_at_an_exact_sensor_shows_beside_process_noise",
    ),
    (
        "guard: a vast limit on x0",
        BUILD,
        "min(scenario.x0_limit, _WIDEST)",
        "scenario.x0_limit",
        "tests/kalman/test_check.py::test_a_limit_on_x0_that_stands_for_none",
    ),
    # The start, (8)
    (
        "the start in S",
        UNCERTAINTY,
        "square_root(noise_root, start / SIGMAS)",
        "square_root(noise_root, 0 * start)",
        "tests/kalman/test_bound.py::test_the_worst_start_and_noise_nearly_reach_the_bound[start]",
    ),
    (
        "the start through an update",
        UPDATE,
        "start = prior.start + change",
        "start = prior.start",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[measurement]",
    ),
    (
        "the start is kept until negligible",
        UNCERTAINTY,
        "if negligible else self",
        "if True else self",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[start-and-noise]",
    ),
    (
        "a late start: process noise",
        PRIORS,
        "noise_root=transition.noise_root",
        "noise_root=0 * transition.noise_root",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[late-start]",
    ),
    (
        "a late start: growth of x0",
        PRIORS,
        "radius * transition.power",
        "radius * system.identity",
        "tests/kalman/test_bound.py::"
        "test_the_worst_start_and_noise_nearly_reach_the_bound[late-start]",
    ),
    (
        "a late start: known input",
        PRIORS,
        "x=system.forced_response(tick - ticks, tick)",
        "x=np.zeros(len(system.A))",
        "tests/kalman/test_bound.py::test_the_known_input_moves_the_centre[late]",
    ),
    (
        "a very late start: margin",
        PRIORS,
        "_MARGIN * max(",
        "max(",
        "tests/kalman/test_starts.py::"
        "test_a_start_too_late_to_look_back_to_x0_covers_a_state_far_beyond_its_limit",
    ),
    (
        "a very late start: the readings",
        PRIORS,
        "max(radius, _apparent_size(system, tick, y))",
        "radius",
        "tests/kalman/test_starts.py::"
        "test_a_start_too_late_to_look_back_to_x0_covers_a_state_far_beyond_its_limit",
    ),
    (
        "guard: looking back on an unstable plant",
        PRIORS,
        "            break\n",
        "            pass\n",
        "tests/kalman/test_starts.py::test_a_late_start_on_an_unstable_plant_does_not_overflow",
    ),
    (
        "after a failure: margin",
        PRIORS,
        "_REFIT * size",
        "size",
        "tests/kalman/test_starts.py::"
        "test_a_start_after_a_failure_covers_ten_times_the_size_of_the_state[by-the-readings]",
    ),
    (
        "after a failure: the readings",
        PRIORS,
        "max(last_size, _apparent_size(system, tick, y))",
        "last_size",
        "tests/kalman/test_starts.py::"
        "test_a_start_after_a_failure_covers_ten_times_the_size_of_the_state[by-the-readings]",
    ),
    (
        "after a failure: the last size",
        PRIORS,
        "max(last_size, _apparent",
        "max(0, _apparent",
        "tests/kalman/test_starts.py::test_a_start_after_a_failure_covers_ten_times_the_size_of_the_state"
        "[by-the-last-estimate]",
    ),
    (
        "guard: liars set no size",
        PRIORS,
        "descending[system.design.s :]",
        "descending",
        "tests/kalman/test_starts.py::test_a_liar_cannot_widen_a_start_after_a_failure",
    ),
    # New starts, (11)
    (
        "a failed filter's new start",
        BANK,
        "X, uncertainty = reseeded(X, gain.uncertainty(), ruling)",
        "pass",
        "tests/kalman/test_starts.py::test_no_lie_stays_in_a_filter_that_has_failed_on_it",
    ),
    (
        "new start: noise",
        SEEDING,
        "Uncertainty.bounded(noise_root, new_start)",
        "Uncertainty.bounded(0 * noise_root, new_start)",
        "tests/kalman/test_starts.py::"
        "test_a_new_start_covers_each_filter_that_may_be_honest[several]",
    ),
    (
        "new start: the old start",
        SEEDING,
        "(1 + k) * Z @ Z.mT + ",
        "",
        "tests/kalman/test_starts.py::"
        "test_a_new_start_covers_each_filter_that_may_be_honest[several]",
    ),
    (
        "new start: the difference",
        SEEDING,
        " + (1 + 1 / k) * d @ d.mT",
        "",
        "tests/kalman/test_starts.py::"
        "test_a_new_start_covers_each_filter_that_may_be_honest[several]",
    ),
    (
        "new start: 1 + k",
        SEEDING,
        "(1 + k) * Z @ Z.mT",
        "Z @ Z.mT",
        "tests/kalman/test_starts.py::"
        "test_a_new_start_covers_each_filter_that_may_be_honest[several]",
    ),
    (
        "new start: 1 + 1 / k",
        SEEDING,
        "(1 + 1 / k) * d @ d.mT",
        "d @ d.mT",
        "tests/kalman/test_starts.py::"
        "test_a_new_start_covers_each_filter_that_may_be_honest[several]",
    ),
    (
        "new start: all columns at once",
        SEEDING,
        " * np.sqrt(X.shape[2])",
        "",
        "tests/kalman/test_starts.py::"
        "test_a_new_start_covers_each_filter_that_may_be_honest[several]",
    ),
    (
        "new start: every standing filter",
        ROOTS,
        "for covariance in covariances:",
        "for covariance in covariances[-1:]:",
        "tests/kalman/test_starts.py::"
        "test_a_new_start_covers_each_filter_that_may_be_honest[several]",
    ),
    (
        "guard: a copy only of the honest filter",
        SEEDING,
        " and standing[best]:",
        ":",
        "tests/kalman/test_starts.py::"
        "test_a_new_start_covers_each_filter_that_may_be_honest[one-that-is-not-the-best]",
    ),
    (
        "guard: a singular cover",
        ROOTS,
        "values.clip(min=0) + rounding",
        "values.clip(min=0)",
        "tests/kalman/test_starts.py::"
        "test_a_cover_of_covariances_that_miss_a_direction_can_be_inverted",
    ),
    # Held gains, (6)
    (
        "held gain: process noise",
        UPDATE,
        "square_root(process, measurement)",
        "square_root(measurement, 0 * process)",
        "tests/kalman/test_held_gains.py::test_a_repeated_update_is_josephs_recursion[6]",
    ),
    (
        "held gain: measurement noise",
        UPDATE,
        "square_root(process, measurement)",
        "square_root(process)",
        "tests/kalman/test_held_gains.py::test_a_repeated_update_is_josephs_recursion[6]",
    ),
    (
        "held gain: the limit on a rise",
        UNCERTAINTY,
        " change.max() / _MOST_RISE,",
        "",
        "tests/kalman/test_held_gains.py::"
        "test_a_variance_that_grows_under_a_held_gain_is_at_most_a_hundredth_behind",
    ),
    (
        "held gain: counted in at its end",
        BANK,
        "earlier = held.uncertainty()",
        "pass",
        "tests/kalman/test_held_gains.py::"
        "test_a_variance_that_grows_under_a_held_gain_is_at_most_a_hundredth_behind",
    ),
    (
        "held gain: counted in at a new start",
        BANK,
        "reseeded(X, gain.uncertainty(), ruling)",
        "reseeded(X, uncertainty, ruling)",
        "tests/kalman/test_held_gains.py::"
        "test_a_lie_that_ends_a_hold_leaves_the_covariance_up_to_date",
    ),
    (
        "guard: no hold with a start",
        UNCERTAINTY,
        "if self.start is not None or earlier.start is not None:",
        "if False:",
        "tests/kalman/test_held_gains.py::test_no_gain_is_held_while_the_start_is_remembered",
    ),
    (
        "guard: no hold for other readings",
        UPDATE,
        " and uses.tobytes() == self.uses.tobytes()",
        "",
        "tests/kalman/test_filters.py::"
        "test_a_held_gain_keeps_the_covariance_near_the_optimal_one_and_never_below[rising]",
    ),
    (
        "guard: no hold for other rounding",
        UPDATE,
        "scale == self.scale and ",
        "",
        "tests/kalman/test_held_gains.py::"
        "test_a_gain_is_not_held_beyond_the_rounding_that_it_was_made_for",
    ),
    # The tests, (9) and (10)
    (
        "start_allowance",
        BANK,
        "allowance = update.start_allowance",
        "allowance = 0 * update.start_allowance",
        "tests/kalman/test_thresholds.py::test_x0_at_its_limit_and_the_worst_noise_pass_together",
    ),
    (
        "systematic_allowance",
        BANK,
        "allowance = allowance + systematic_allowance",
        "pass",
        "tests/kalman/test_thresholds.py::test_sensors_at_opposite_limits_of_their_gain_pass",
    ),
    (
        "allowance, one sample",
        RESIDUALS,
        "slack = allowance + DRIFT",
        "slack = DRIFT",
        "tests/kalman/test_thresholds.py::test_a_bounded_error_passes_on_top_of_the_noise",
    ),
    (
        "allowance, means",
        RESIDUALS,
        "return allowance + DRIFT",
        "return DRIFT",
        "tests/kalman/test_thresholds.py::test_a_bounded_error_passes_on_top_of_the_noise",
    ),
    (
        "drift, one sample",
        RESIDUALS,
        " + DRIFT * sqrt(1 - error_share * error_share)",
        "",
        "tests/kalman/test_thresholds.py::"
        "test_the_worst_noise_of_a_sensor_that_is_off_by_one_deviation_just_passes[1]",
    ),
    (
        "drift, means",
        RESIDUALS,
        "DRIFT * sqrt(white) + ",
        "",
        "tests/kalman/test_thresholds.py::"
        "test_the_worst_noise_of_a_sensor_that_is_off_by_one_deviation_just_passes[64]",
    ),
    (
        "white noise in a mean",
        RESIDUALS,
        "_WHITE_VARIANCE * white)",
        "0 * _WHITE_VARIANCE)",
        "tests/kalman/test_thresholds.py::"
        "test_the_worst_noise_of_a_sensor_that_is_off_by_one_deviation_just_passes[16]",
    ),
    (
        "error_share in a mean",
        RESIDUALS,
        "sqrt(error + ",
        "sqrt(",
        "tests/kalman/test_thresholds.py::"
        "test_a_filters_own_error_passes_though_it_never_averages_out[0.6]",
    ),
    (
        "error_share of a reading",
        UPDATE,
        "~uses * error / deviation",
        "0 * deviation",
        "tests/kalman/test_thresholds.py::"
        "test_a_sensor_is_not_accused_for_the_error_of_the_filter_that_leaves_it_out",
    ),
    (
        "the filter's error in a residual",
        UPDATE,
        "np.hypot(error, np.sqrt",
        "np.hypot(0 * error, np.sqrt",
        "tests/kalman/test_filters.py::"
        "test_an_update_and_its_residuals_are_the_conditional_gaussians[independent]",
    ),
    (
        "the strict limit",
        RESIDUALS,
        "if any_doubted:",
        "if False:",
        "tests/kalman/test_thresholds.py::"
        "test_a_sensor_that_is_only_loosely_checked_must_come_close_to_be_believed_again",
    ),
    (
        "guard: a leverage of one",
        UPDATE,
        "precision = np.maximum(precision, least_weight * weights.own_precision)",
        "pass",
        "tests/kalman/test_thresholds.py::test_a_reading_that_no_other_checks_passes[rounding]",
    ),
    (
        "guard: rounding beside a wide prior",
        UPDATE,
        " + (_LEAST_WEIGHT * widest) ** 2",
        "",
        "tests/kalman/test_thresholds.py::test_a_reading_that_no_other_checks_passes[rounding]",
    ),
    (
        "guard: a variance explained twice over",
        UPDATE,
        "np.maximum(noise.variance - np.vecdot(explained, explained), 0)",
        "noise.variance - np.vecdot(explained, explained)",
        "tests/kalman/test_thresholds.py::"
        "test_correlated_noise_leaves_no_reading_a_variance_below_zero",
    ),
    (
        "guard: a NaN fails",
        RESIDUALS,
        "np.fmin(abs",
        "np.minimum(abs",
        "tests/kalman/test_thresholds.py::"
        "test_a_residual_that_has_overflowed_fails_and_leaves_nothing[nan]",
    ),
    (
        "guard: an ended lie is forgotten",
        RESIDUALS,
        "if some(failing := worst > 1):",
        "if False:",
        "tests/kalman/test_thresholds.py::"
        "test_the_end_of_a_small_lie_shows_sooner_than_the_longest_span",
    ),
    (
        "guard: means begin again",
        BANK,
        "means.cleared(system.by_reading(anew)) if some(anew) else means",
        "means",
        "tests/kalman/test_thresholds.py::"
        "test_a_filter_with_a_new_start_does_not_fail_again_on_its_old_means",
    ),
    (
        "guard: a reading that is no number",
        STREAMS,
        "if value is None or self._trusted else HUGE",
        "if value is None or self._trusted else value",
        "tests/kalman/test_faults.py::test_a_wild_lie_leaves_no_harm[nan-1]",
    ),
    (
        "a plain lie is not averaged",
        RESIDUALS,
        "counted = present & ~plain",
        "pass",
        "tests/kalman/test_thresholds.py::test_a_plain_lie_leaves_the_means_as_they_were",
    ),
    (
        "guard: a plain lie may overflow",
        RESIDUALS,
        "residual, allowance = np.where(plain, 0, residual), np.where(plain, 0, allowance)",
        "pass",
        "tests/kalman/test_thresholds.py::"
        "test_a_residual_that_has_overflowed_fails_and_leaves_nothing[nan]",
    ),
    (
        "variances add in a mean",
        RESIDUALS,
        "sqrt(error + _WHITE_VARIANCE * white)",
        "(error_share + _WHITE * sqrt(white))",
        "tests/kalman/test_thresholds.py::"
        "test_a_filters_error_and_a_sensors_noise_add_as_variances",
    ),
    (
        "a dip is not agreement",
        RESIDUALS,
        "_STRICT_NOISE * _WHITE",
        "SIGMAS * _WHITE",
        "tests/kalman/test_thresholds.py::"
        "test_a_lie_that_dips_just_below_its_limit_is_not_believed_again",
    ),
    (
        "an ended lie is not ongoing",
        RESIDUALS,
        "(residual * np.sign(furthest) > slack)",
        "True",
        "tests/kalman/test_thresholds.py::test_a_mean_that_outlasts_its_lie_is_not_ongoing",
    ),
    (
        "a plain lie is ongoing",
        RESIDUALS,
        "(plain | (residual",
        "((residual",
        "tests/kalman/test_thresholds.py::test_a_plain_lie_is_ongoing_beside_a_mean_that_is_not",
    ),
    (
        "rounding of the known input",
        SYSTEM,
        "sizes = np.maximum(sizes, self._largest_drive)",
        "pass",
        "tests/kalman/test_ordinary_events.py::"
        "test_a_known_input_moves_a_noiseless_plant_that_was_at_rest",
    ),
    (
        "rounding of a hidden state",
        SYSTEM,
        "np.where(self._hidden, hidden, seen)",
        "seen",
        "tests/kalman/test_ordinary_events.py::test_the_rounding_of_a_hidden_state_is_covered",
    ),
    (
        "a hidden state widens no test",
        SYSTEM,
        "sizes[~self._hidden].max",
        "sizes.max",
        "tests/kalman/test_ordinary_events.py::test_no_sensor_sets_its_own_tolerance",
    ),
    (
        "a state that drives a seen one is not hidden",
        SCALES,
        "while new.any():",
        "while False:",
        "tests/kalman/test_ordinary_events.py::"
        "test_a_state_is_hidden_only_if_no_path_leads_to_a_reading",
    ),
    # The decoder
    (
        "at most 2s are doubted",
        DECODER,
        "return distrust * kept",
        "return distrust",
        "tests/kalman/test_decoder.py::test_script[no-more-than-two-stay-doubted]",
    ),
    (
        "only ongoing lies are too many",
        DECODER,
        "scores.ongoing[verdict",
        "scores.worst[verdict",
        "tests/kalman/test_decoder.py::"
        "test_script[the-mean-of-a-lie-that-has-ended-does-not-count]",
    ),
    (
        "a tainted filter is renewed",
        DECODER,
        "(past.fallen | verdict.refuted)",
        "verdict.refuted",
        "tests/kalman/test_decoder.py::test_script[a-fallen-filter-has-read-what-is-now-doubted]",
    ),
    (
        "a tainted filter is renewed if refuted",
        DECODER,
        "(past.fallen | verdict.refuted)",
        "past.fallen",
        "tests/kalman/test_decoder.py::"
        "test_script[a-refuted-filter-does-not-keep-what-it-has-read-of-a-doubted-sensor]",
    ),
    (
        "a fading filter is renewed",
        DECODER,
        " | (fading & past.fallen)",
        "",
        "tests/kalman/test_decoder.py::"
        "test_script[fallen-filters-are-renewed-before-they-miss-the-lie]",
    ),
    (
        "only judges must agree to accuse",
        DECODER,
        "verdict.standing[:, None] & for_another",
        "verdict.standing[:, None]",
        "tests/kalman/test_decoder.py::test_script[in-a-group-a-fallen-filter-does-not-vouch]",
    ),
    (
        "a filter that fell for another lie must agree too",
        DECODER,
        "verdict.standing[:, None] & for_another",
        "False",
        "tests/chaos/test_chaos.py::test_no_estimate_leaves_its_bound_and_the_network_recovers[140]",
    ),
    (
        "fallen filters stand",
        DECODER,
        "passed = ~failed & ~refuted",
        "passed = ~failed & ~refuted & ~past.fallen",
        "tests/kalman/test_decoder.py::test_script[the-attack-moves]",
    ),
    (
        "a plain lie refutes",
        DECODER,
        "(design.subsets & lying_now).any(axis=1) | ",
        "",
        "tests/kalman/test_decoder.py::test_script[forgiven-after-as-long-as-it-lied]",
    ),
    (
        "more than s plain lies refute",
        DECODER,
        " | (lying_now.sum(axis=1) > design.s)",
        "",
        "tests/kalman/test_decoder.py::test_script[two-lie-in-one-group]",
    ),
    (
        "the filter of all fails with any other",
        DECODER,
        "failed[_ALL] |= (failed & ~past.fallen).any()",
        "pass",
        "tests/kalman/test_decoder.py::test_script[one-filter-fails-and-the-others-vouch]",
    ),
    (
        "the wait before readmission",
        DECODER,
        "past.distrust + owed - repaid, FORGIVEN_AFTER",
        "past.distrust + owed - repaid, 1",
        "tests/kalman/test_decoder.py::test_script[forgiven-after-as-long-as-it-lied]",
    ),
    (
        "readmission needs the strict limit",
        DECODER,
        "(scores.strict[best] <= 1)",
        "(scores.worst[best] <= 1)",
        "tests/kalman/test_decoder.py::test_script[not-forgiven-for-a-loose-fit]",
    ),
    (
        "readmission needs a sample",
        DECODER,
        "repaid = sampled & ",
        "repaid = ",
        "tests/kalman/test_decoder.py::"
        "test_script[not-forgiven-for-a-gap-but-forgotten-once-silent]",
    ),
    (
        "no wait after a gross lie",
        DECODER,
        "disagrees & ~still_gross",
        "disagrees",
        "tests/kalman/test_decoder.py::test_script[forgiven-at-once-after-a-gross-lie]",
    ),
    (
        "a silent sensor is forgotten",
        DECODER,
        "sampled) * heard",
        "sampled)",
        "tests/kalman/test_decoder.py::"
        "test_script[not-forgiven-for-a-gap-but-forgotten-once-silent]",
    ),
    (
        "a failed filter blames a sensor",
        DECODER,
        "distrust = _with_blame(design, distrust, scores, verdict)",
        "pass",
        "tests/kalman/test_decoder.py::test_script[one-filter-fails-and-the-others-vouch]",
    ),
    (
        "but not a trusted one",
        DECODER,
        "reads & ~design.trusted",
        "reads",
        "tests/kalman/test_decoder.py::test_script[nor-if-the-best-filter-reads-all-the-others]",
    ),
    (
        "more than s disagree for long",
        DECODER,
        "too_many > _TOO_MANY_FOR",
        "False",
        "tests/kalman/test_decoder.py::test_script[two-disagree-for-too-long]",
    ),
    (
        "a judge vouches for a sensor",
        DECODER,
        " & ~verdict.reads[verdict.judges].any(axis=0)",
        ".copy()",
        "tests/kalman/test_decoder.py::test_script[one-filter-fails-and-the-others-vouch]",
    ),
    (
        "naming within a group",
        DECODER,
        "suspicion.doubted if conclusive else suspicion.accused",
        "suspicion.doubted",
        "tests/kalman/test_decoder.py::test_script[in-a-group-it-must-disagree-with-every-judge]",
    ),
    (
        "at most s are named",
        DECODER,
        "named[ranking[design.s :]] = False",
        "pass",
        "tests/kalman/test_decoder.py::test_script[the-attack-moves]",
    ),
    # The status
    (
        "a move prolongs the warm-up",
        SUPERVISED,
        "moved=moved",
        "moved=False",
        "tests/kalman/test_moving.py::test_an_attack_that_moves_in_the_warm_up_prolongs_it",
    ),
    (
        "a grouped filter is waited for",
        SUPERVISED,
        "(~grouped | ",
        "(True | ",
        "tests/kalman/test_moving.py::test_a_short_outage_of_all_that_one_grouped_filter_reads",
    ),
    (
        "a grouped filter is not waited for always",
        SUPERVISED,
        " | system.blind(cadence.heard_lately.tobytes())",
        "",
        "tests/kalman/test_moving.py::test_a_short_outage_of_all_that_one_grouped_filter_reads",
    ),
    (
        "the warm-up",
        HEALTH,
        "Reason.NONE if self.warm else Reason.FILLING",
        "Reason.NONE",
        "tests/kalman/test_status.py::test_script[warm-up]",
    ),
    (
        "lost after a skipped tick",
        HEALTH,
        "if self.wary or self.on_probation:",
        "if self.on_probation:",
        "tests/kalman/test_status.py::test_script[a-burst-costs-as-much-again]",
    ),
    (
        "probation",
        HEALTH,
        "if self.wary or self.on_probation:",
        "if self.wary:",
        "tests/kalman/test_status.py::test_script[probation]",
    ),
    (
        "probation doubles",
        HEALTH,
        "max(self.probation, 2 * self.steps)",
        "self.probation",
        "tests/kalman/test_status.py::test_script[a-second-failure-doubles-the-probation]",
    ),
    (
        "too many strikes",
        HEALTH,
        " and self._strikes_after(skipped=True) <= _STRIKES",
        "",
        "tests/kalman/test_status.py::test_a_script_of_readings[a-jump]",
    ),
    (
        "blind to a mode",
        SYSTEM,
        "emptied | ~detects(design.lasting, design.lasting_ends, left[:, self.owner])",
        "emptied",
        "tests/kalman/test_status.py::test_too_few_sensors[none-on-the-mode-that-lasts]",
    ),
    (
        "no sensor left",
        SYSTEM,
        "return emptied | ",
        "return ",
        "tests/kalman/test_status.py::test_too_few_sensors[none-at-all]",
    ),
    (
        "guard: the prediction overflows",
        ESTIMATOR,
        " if math.isfinite(bound) else None",
        "",
        "tests/kalman/test_status.py::test_a_prediction_that_overflows_is_not_tracking",
    ),
    (
        "guard: the state outgrows the readings",
        SUPERVISED,
        " or not bank.scale.hidden < HUGE",
        "",
        "tests/kalman/test_status.py::test_a_state_beyond_any_reading_is_given_up",
    ),
    (
        "guard: no names on probation",
        ESTIMATOR,
        " or self._supervised.health.on_probation",
        "",
        "tests/kalman/test_status.py::test_a_bank_on_probation_accuses_nobody",
    ),
    # The estimate, (15)
    (
        "fresh samples: a new lie is left out",
        FRESH,
        "uses &= system.owner != system.owner[step.reading[worst]]",
        "pass",
        "tests/kalman/test_fresh.py::test_a_new_lie_is_left_out[plain]",
    ),
    (
        "fresh samples: their test",
        FRESH,
        "if fits or largest(size) <= _LIMIT:",
        "if True:",
        "tests/kalman/test_fresh.py::test_more_than_s_new_lies_leave_the_prediction",
    ),
    (
        "fresh samples: doubted sensors",
        FRESH,
        " & ~system.by_reading(bank.suspicion.doubted)",
        "",
        "tests/kalman/test_fresh.py::"
        "test_a_doubted_sensor_is_left_out_though_its_newest_sample_would_pass",
    ),
    (
        "fresh samples: direct allowance",
        FRESH,
        "return direct + inherited",
        "return inherited",
        "tests/kalman/test_fresh.py::test_sensors_at_the_limit_of_their_gain_are_not_left_out",
    ),
    (
        "fresh samples: inherited allowance",
        FRESH,
        "return direct + inherited",
        "return direct",
        "tests/kalman/test_fresh.py::"
        "test_a_sensor_is_not_left_out_for_the_gain_errors_that_the_filter_has_taken_in",
    ),
    (
        "guard: fresh samples beside a wide prior",
        FRESH,
        "covariance.flat[diagonal] *= 1 + _NUGGET",
        "pass",
        "tests/kalman/test_fresh.py::test_precise_samples_beside_a_vast_prior_can_be_weighed",
    ),
]
