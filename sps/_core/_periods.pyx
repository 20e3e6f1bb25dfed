"""Sharpen trial ephemerides, and weigh each against random arrival times."""

from libc.math cimport INFINITY, M_PI, M_SQRT2, exp, floor, fmax, fmin, log, log1p, sqrt
from libc.stdlib cimport free, malloc

cdef enum:
    SHARES = 5
    # The stated errors are scaled by sqrt(2) to the power of a step, so they may be 16 times too large.
    FINEST_STEP = -8
    COARSEST_STEP = 80

# The shares of the pulses that may be the source's, and how likely each is beforehand. They are tuned: weight on a low
# share finds periods among more interference, and fewer from a handful of pulses. benchmarks/periods.py counts both.
cdef double[SHARES] SHARE = [0.99, 0.85, 0.6, 0.3, 0.1]
cdef double[SHARES] SHARE_PRIOR = [0.4, 0.35, 0.15, 0.07, 0.03]
cdef double WIDEST = 0.18  # the profile's sigma in turns; a wider Gaussian would wrap round
cdef double GIVE_UP = 12.0  # a size: after this fall in log evidence, narrower profiles are not tried


# The sums for a least-squares line of residual r against time t. The weight w is each pulse's precision, times the
# chance that it is the source's.
cdef struct Sums:
    double w, wt, wtt, wr, wrt


cdef struct Group:  # times that share a phase
    double phase
    Sums sums


cdef struct Likelihood:
    double log_ratio, share


cdef inline void add(Sums* sums, double weight, Sums part) noexcept nogil:
    sums.w += weight * part.w
    sums.wt += weight * part.wt
    sums.wtt += weight * part.wtt
    sums.wr += weight * part.wr
    sums.wrt += weight * part.wrt


cdef Likelihood fold(
    const double[::1] times, const double[::1] errors, const double[::1] gaps, const int[::1] labels,
    Group* groups, double frequency, double scale, double share,
) noexcept nogil:
    """Fold the times, and weigh a profile that is a Gaussian on a floor against a flat one. Also fill the groups' sums.

    Pulses within half a turn of each other may be components or a burst, so they count as one, at any of their phases.
    """
    cdef Sums run = Sums(0, 0, 0, 0, 0)
    cdef double log_ratio = 0
    cdef double[SHARES] ratio
    cdef double residual, sharpness, z, density, weight, ratio_sum, total = 0, mean_share = 0, densities = 0
    cdef Py_ssize_t i, k, members = 0
    for k in range(SHARES):
        ratio[k] = SHARE_PRIOR[k]
    for i in range(times.shape[0]):
        residual = times[i] * frequency - groups[labels[i]].phase
        residual -= floor(residual + 0.5)
        sharpness = 1 / min(scale * errors[i] * frequency, 2 * WIDEST)
        z = residual * sharpness
        members += 1
        if z * z < 50:
            density = sharpness * exp(-0.5 * z * z) / sqrt(2 * M_PI)
            densities += density
            weight = sharpness * sharpness * density
            add(&run, weight, Sums(1, times[i], times[i] * times[i], residual, residual * times[i]))
        if i + 1 < times.shape[0] and gaps[i + 1] * frequency < 0.5:
            continue
        density = densities / members
        ratio_sum = 0
        for k in range(SHARES):
            ratio[k] *= 1 + SHARE[k] * (density - 1)
            ratio_sum += ratio[k]
        # The product over many pulses would overflow, so its size is moved into the logarithm.
        if not 1e-20 < ratio_sum < 1e20:
            log_ratio += log(ratio_sum)
            for k in range(SHARES):
                ratio[k] = fmax(ratio[k] / ratio_sum, 1e-280)
        add(&groups[labels[i]].sums, share / (members * (1 + share * (density - 1))), run)
        run, densities, members = Sums(0, 0, 0, 0, 0), 0, 0
    for k in range(SHARES):
        total += ratio[k]
        mean_share += ratio[k] * SHARE[k]
    return Likelihood(log_ratio + log(total), mean_share / total)


cdef double refit(Group* groups, Py_ssize_t n_groups, double span, double* frequency) noexcept nogil:
    """Take a least-squares step in the frequency and the phases. Returns the log of the peak's volume in all of them.

    This is Laplace's method. The added terms keep a peak no wider than one turn and one Fourier bin.
    """
    cdef double w, change, curvature = 2 * M_PI * span * span, slope = 0, log_volume = 0
    cdef Sums sums
    cdef Py_ssize_t g
    for g in range(n_groups):
        sums = groups[g].sums
        w = sums.w + 2 * M_PI
        curvature += sums.wtt - sums.wt * sums.wt / w
        slope += sums.wrt - sums.wt * sums.wr / w
        log_volume += 0.5 * log(2 * M_PI / w)
    change = -slope / curvature
    frequency[0] += change
    for g in range(n_groups):
        sums = groups[g].sums
        groups[g].phase += (sums.wr + sums.wt * change) / (sums.w + 2 * M_PI)
        groups[g].sums = Sums(0, 0, 0, 0, 0)
    return log_volume + 0.5 * log(2 * M_PI / curvature)


cdef inline double log_scale_prior(int step) noexcept nogil:
    """The prior of the errors' scale is a Cauchy law in the step: the stated errors are likeliest, not certain."""
    # The first term makes the sum over the allowed steps about 1.
    return -log(2.65 * M_PI) - log1p(step * step / 9.0)


def polish(
    const double[::1] times, const double[::1] errors, const double[::1] gaps, const int[::1] labels,
    double typical_error, double span, double[:, ::1] trials, double[:, ::1] phases,
):
    """Narrow each trial's profile step by step, refitting as it goes, and keep the step of most evidence.

    A row of `trials` is frequency, error scale, share, log evidence, and a row of `phases` has one for each group.
    The frequency and the phases are also the input. `labels` are the times' groups, whose first gaps are infinite.
    The evidence is the likelihood ratio integrated over frequency (in Hz), phases, scale and share.
    """
    cdef Py_ssize_t row, g, n_groups = phases.shape[1]
    cdef int step, first
    cdef double frequency, scale, share, evidence, best, total
    cdef Likelihood found
    if not times.shape[0] == errors.shape[0] == gaps.shape[0] == labels.shape[0]:
        raise ValueError("the arrays' shapes do not agree")
    if trials.shape[1] != 4 or trials.shape[0] != phases.shape[0]:
        raise ValueError("the arrays' shapes do not agree")
    for row in range(labels.shape[0]):
        if not 0 <= labels[row] < n_groups:
            raise ValueError("a time's group has no phase")
    cdef Group* groups = <Group*>malloc((n_groups + 1) * sizeof(Group))
    if not groups:
        raise MemoryError
    with nogil:
        for row in range(trials.shape[0]):
            frequency, share = trials[row, 0], 0.7
            for g in range(n_groups):
                groups[g] = Group(phases[row, g], Sums(0, 0, 0, 0, 0))
            best, total = -INFINITY, 0
            scale = WIDEST / (frequency * typical_error)
            first = <int>fmin(fmax(log(scale) / log(M_SQRT2), FINEST_STEP), COARSEST_STEP)
            for step in range(first, FINEST_STEP - 1, -1):
                scale = exp(step * log(M_SQRT2))
                found = fold(times, errors, gaps, labels, groups, frequency, scale, share)
                evidence = found.log_ratio + log_scale_prior(step) + refit(groups, n_groups, span, &frequency)
                share = fmin(found.share, 0.9)
                if not frequency > 0 or evidence < best - GIVE_UP:
                    break
                if evidence > best:
                    total, best = total * exp(best - evidence), evidence
                    trials[row, 0], trials[row, 1], trials[row, 2] = frequency, scale, found.share
                    for g in range(n_groups):
                        phases[row, g] = groups[g].phase
                total += exp(evidence - best)
            trials[row, 3] = best + log(total)
    free(groups)
