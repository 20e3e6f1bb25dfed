"""Sharpen trial ephemerides, and weigh each against random arrival times."""

from libc.math cimport INFINITY, M_PI, M_SQRT2, exp, floor, fmax, fmin, log, log1p, sqrt

cdef enum:
    SHARES = 5
    FINEST_STEP = -8  # the errors may be sqrt(2)^8 = 16 times too large
    COARSEST_STEP = 80

# What share of the pulses is the source's, and how likely each share is beforehand.
cdef double[SHARES] SHARE = [0.99, 0.85, 0.6, 0.3, 0.1]
cdef double[SHARES] SHARE_PRIOR = [0.4, 0.35, 0.15, 0.07, 0.03]
cdef double WIDEST = 0.18  # turns; a wider Gaussian would wrap round
cdef double GIVE_UP = 12.0  # fall in log evidence after which narrower profiles are not tried


cdef struct Sums:  # weighted by each pulse's precision and by the chance that it is the source's
    double w, wt, wtt, wr, wrt
    double log_ratio, share


cdef inline void add(Sums* sums, double weight, Sums part) noexcept nogil:
    sums.w += weight * part.w
    sums.wt += weight * part.wt
    sums.wtt += weight * part.wtt
    sums.wr += weight * part.wr
    sums.wrt += weight * part.wrt


cdef Sums fold(
    const double[::1] times, const double[::1] errors, const double[::1] gaps,
    double frequency, double phase, double scale, double share,
) noexcept nogil:
    """The likelihood ratio of a Gaussian on a floor to a flat profile, and the sums for a least-squares step.

    Pulses within half a turn of each other may be components or a burst, so they count as one, at any of their phases.
    """
    cdef Sums sums = Sums(0, 0, 0, 0, 0, 0, 0), run = sums
    cdef double[SHARES] ratio
    cdef double residual, sharpness, z, density, weight, top, total = 0, mean_share = 0, densities = 0
    cdef Py_ssize_t i, k, members = 0
    for k in range(SHARES):
        ratio[k] = SHARE_PRIOR[k]
    for i in range(times.shape[0]):
        residual = times[i] * frequency - phase
        residual -= floor(residual + 0.5)
        sharpness = 1 / min(scale * errors[i] * frequency, 2 * WIDEST)
        z = residual * sharpness
        members += 1
        if z * z < 50:
            density = sharpness * exp(-0.5 * z * z) / sqrt(2 * M_PI)
            densities += density
            weight = sharpness * sharpness * density
            add(&run, weight, Sums(1, times[i], times[i] * times[i], residual, residual * times[i], 0, 0))
        if i + 1 < times.shape[0] and gaps[i + 1] * frequency < 0.5:
            continue
        density = densities / members
        top = 0
        for k in range(SHARES):
            ratio[k] *= 1 + SHARE[k] * (density - 1)
            top += ratio[k]
        if not 1e-20 < top < 1e20:
            sums.log_ratio += log(top)
            for k in range(SHARES):
                ratio[k] = fmax(ratio[k] / top, 1e-280)
        add(&sums, share / (members * (1 + share * (density - 1))), run)
        run, densities, members = Sums(0, 0, 0, 0, 0, 0, 0), 0, 0
    for k in range(SHARES):
        total += ratio[k]
        mean_share += ratio[k] * SHARE[k]
    sums.log_ratio += log(total)
    sums.share = mean_share / total
    return sums


cdef inline double log_scale_prior(int step) noexcept nogil:
    """A Cauchy law in the logarithm: the stated errors are likeliest, and anything is possible."""
    return -log(2.65 * M_PI) - log1p(step * step / 9.0)


def polish(
    const double[::1] times, const double[::1] errors, const double[::1] gaps,
    double typical_error, double span, double[:, ::1] trials,
):
    """Narrow each trial's profile step by step, refitting as it goes, and keep the step of most evidence.

    A row of `trials` is frequency, phase, error scale, share, log evidence; the first two are also the input.
    The evidence is the likelihood ratio integrated over frequency (in Hz), phase, scale and share.
    """
    cdef Py_ssize_t row
    cdef int step, first
    cdef double frequency, phase, scale, share, determinant, evidence, best, total, w, wtt
    cdef Sums sums
    if not times.shape[0] == errors.shape[0] == gaps.shape[0] or trials.shape[1] != 5:
        raise ValueError("the arrays' shapes do not agree")
    with nogil:
        for row in range(trials.shape[0]):
            frequency, phase, share = trials[row, 0], trials[row, 1], 0.7
            best, total = -INFINITY, 0
            scale = WIDEST / (frequency * typical_error)
            first = <int>fmin(fmax(log(scale) / log(M_SQRT2), FINEST_STEP), COARSEST_STEP)
            for step in range(first, FINEST_STEP - 1, -1):
                scale = exp(step * log(M_SQRT2))
                sums = fold(times, errors, gaps, frequency, phase, scale, share)
                # Laplace's method. The added terms keep a peak no wider than one turn and one Fourier bin.
                w, wtt = sums.w + 2 * M_PI, sums.wtt + 2 * M_PI * span * span
                determinant = w * wtt - sums.wt * sums.wt
                evidence = sums.log_ratio + log_scale_prior(step) + log(2 * M_PI / sqrt(determinant))
                frequency -= (w * sums.wrt - sums.wt * sums.wr) / determinant
                phase += (wtt * sums.wr - sums.wt * sums.wrt) / determinant
                share = fmin(sums.share, 0.9)
                if not frequency > 0 or evidence < best - GIVE_UP:
                    break
                if evidence > best:
                    total, best = total * exp(best - evidence), evidence
                    trials[row, 0], trials[row, 1] = frequency, phase
                    trials[row, 2], trials[row, 3] = scale, sums.share
                total += exp(evidence - best)
            trials[row, 4] = best + log(total)
