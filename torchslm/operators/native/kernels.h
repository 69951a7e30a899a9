/* The kernels, for the type REAL. module.c includes this file once for each precision.
 *
 * An item is `d` planes of `h` rows of `w` elements, each of `c` reals: 2 if it is complex.
 */

/* (p, q) += M (a, b), or = if `first`. A filter bank is a sum of such steps, one for two taps. */
INLINE void NAME(step)(REAL *restrict p, REAL *restrict q, const REAL *a, const REAL *b,
                       const REAL *m, int transpose, int first, size n) {
    REAL pa = m[0], pb = m[transpose ? 2 : 1], qa = m[transpose ? 1 : 2], qb = m[3];
    if (first)
        for (size i = 0; i < n; i++) {
            p[i] = pa * a[i] + pb * b[i];
            q[i] = qa * a[i] + qb * b[i];
        }
    else
        for (size i = 0; i < n; i++) {
            p[i] += pa * a[i] + pb * b[i];
            q[i] += qa * a[i] + qb * b[i];
        }
}

/* One level across `n` runs of `length` reals that lie `stride` apart. */
INLINE void NAME(across)(const REAL *x, REAL *y, size n, size stride, size length,
                         const REAL *bank, size pairs, int transpose) {
    size half = n / 2, period = 2 * half, offset = 1 - pairs;
    for (size j = 0; j < half; j++)
        for (size k = 0; k < pairs; k++) {
            size even = wrap(2 * (transpose ? j : j + k) + offset, period);
            size odd = even + 1 == period ? 0 : even + 1;
            size low = transpose ? wrap(j - k, half) : j;
            if (transpose)
                NAME(step)(y + even * stride, y + odd * stride, x + low * stride,
                           x + (half + low) * stride, bank + 4 * k, 1, k == 0, length);
            else
                NAME(step)(y + low * stride, y + (half + low) * stride, x + even * stride,
                           x + odd * stride, bank + 4 * k, 0, k == 0, length);
        }
    if (n % 2) memcpy(y + period * stride, x + period * stride, length * sizeof(REAL));
}

/* One level along a row of `n` elements, which may be in place. `work` holds 4·(n/2 + pairs)·c. */
INLINE void NAME(along)(const REAL *x, REAL *y, size n, const int c, const REAL *bank, size pairs,
                        int transpose, REAL *work) {
    size half = n / 2, period = 2 * half, offset = 1 - pairs, span = half + pairs - 1;
    REAL *a = work, *b = a + span * c, *p = b + span * c, *q = p + half * c;
    if (n % 2) memmove(y + period * c, x + period * c, c * sizeof(REAL));
    if (!half) return;
    /* Between `first` and `last` no index wraps round, and the loops vectorise. */
    size first = MIN(pairs / 2, half), last = half;
    if (!transpose) {
        for (size j = 0; j < span; j++) {
            if (j == first)
                for (; j < last; j++)
                    for (int i = 0; i < c; i++) {
                        a[j * c + i] = x[(2 * j + offset) * c + i];
                        b[j * c + i] = x[(2 * j + offset + 1) * c + i];
                    }
            for (int i = 0; i < c && j < span; i++) {
                a[j * c + i] = x[wrap(2 * j + offset, period) * c + i];
                b[j * c + i] = x[wrap(2 * j + offset + 1, period) * c + i];
            }
        }
        for (size k = 0; k < pairs; k++)
            NAME(step)(y, y + half * c, a + k * c, b + k * c, bank + 4 * k, 0, k == 0, half * c);
        return;
    }
    for (size j = 0; j < pairs - 1; j++)
        for (int i = 0; i < c; i++) {
            a[j * c + i] = x[wrap(j + offset, half) * c + i];
            b[j * c + i] = x[(half + wrap(j + offset, half)) * c + i];
        }
    memcpy(a + (pairs - 1) * c, x, half * c * sizeof(REAL));
    memcpy(b + (pairs - 1) * c, x + half * c, half * c * sizeof(REAL));
    for (size k = 0; k < pairs; k++) {
        size shift = (pairs - 1 - k) * c;
        NAME(step)(p, q, a + shift, b + shift, bank + 4 * k, 1, k == 0, half * c);
    }
    for (size j = 0; j < first; j++)
        for (int i = 0; i < c; i++) {
            y[wrap(2 * j + offset, period) * c + i] = p[j * c + i];
            y[wrap(2 * j + offset + 1, period) * c + i] = q[j * c + i];
        }
    for (size j = first; j < last; j++)
        for (int i = 0; i < c; i++) {
            y[(2 * j + offset) * c + i] = p[j * c + i];
            y[(2 * j + offset + 1) * c + i] = q[j * c + i];
        }
}

/* One level on the corner of `x`, into that of `y`, which may be `x`. */
INLINE void NAME(level)(const Job *job, const int c, int level, const REAL *x, REAL *y,
                        int transpose, REAL *spare, REAL *work) {
    size d = MAX(job->d >> level, 1), h = MAX(job->h >> level, 1), w = MAX(job->w >> level, 1);
    size row = job->w * c, plane = job->h * row, pairs = job->pairs;
    const REAL *bank = job->bank;
    REAL *rows = spare;
    if (d > 1) {
        for (size r = 0; r < h; r++)
            NAME(across)(x + r * row, spare + r * row, d, plane, w * c, bank, pairs, transpose);
        x = spare;
        rows = y;
    }
    for (size z = 0; z < d * plane; z += plane) {
        NAME(across)(x + z, rows + z, h, row, w * c, bank, pairs, transpose);
        for (size r = z; r < z + h * row; r += row)
            NAME(along)(rows + r, y + r, w, c, bank, pairs, transpose, work);
    }
}

INLINE void NAME(wavelet)(const Job *job, const int c, const REAL *x, REAL *y, const REAL *weight,
                          REAL *scratch) {
    size count = job->d * job->h * job->w, n = count * c;
    REAL *spare = scratch, *work = scratch + 2 * n;
    REAL *s = job->task == WAVELET_NORMAL ? scratch + n : y;
    if (job->task == WAVELET_ADJOINT)
        memcpy(s, x, n * sizeof(REAL));
    else
        for (int level = 0; level < job->levels; level++)
            NAME(level)(job, c, level, level ? s : x, s, 0, spare, work);
    if (job->task == WAVELET_FORWARD) return;
    if (job->task == WAVELET_NORMAL)
        for (size j = 0; j < count; j++)
            for (int i = 0; i < c; i++) s[j * c + i] *= weight[j];
    for (int level = job->levels - 1; level >= 0; level--)
        NAME(level)(job, c, level, s, s, 1, spare, work);
    if (job->task == WAVELET_NORMAL)
        for (size j = 0; j < n; j++) y[j] += s[j];
}

/* y += Dᵀ diag(weight) D x, for `count` differences between elements that are `step` apart. */
INLINE void NAME(neighbours)(const REAL *x, REAL *y, const REAL *weight, size count, size step,
                             const int c, REAL *restrict flux) {
    for (size j = 0; j < count; j++)
        for (int i = 0; i < c; i++)
            flux[j * c + i] = weight[j] * (x[(j + step) * c + i] - x[j * c + i]);
    for (size j = 0; j < count * c; j++) y[j] -= flux[j];
    for (size j = 0; j < count * c; j++) y[j + step * c] += flux[j];
}

INLINE void NAME(differences)(const Job *job, const int c, const REAL *x, REAL *y,
                              const REAL *weight, REAL *flux) {
    size w = job->w, plane = job->h * w;
    const REAL *of_rows = weight + (job->axes - 2) * job->axis_stride;
    for (size z = 0; z < job->d; z++)
        for (size r = 0, at = z * plane; r < job->h; r++, at += w) {
            const REAL *from = x + at * c;
            REAL *to = y + at * c;
            if (z + 1 < job->d) NAME(neighbours)(from, to, weight + at, w, plane, c, flux);
            if (r + 1 < job->h) NAME(neighbours)(from, to, of_rows + at, w, w, c, flux);
            NAME(neighbours)(from, to, of_rows + job->axis_stride + at, w - 1, 1, c, flux);
        }
}

/* With `c` a constant in each branch, the compiler writes a real and a complex version. */
CLONED static void NAME(run)(const Job *job, size item, size thread) {
    size n = job->d * job->h * job->w * job->c;
    const REAL *x = (const REAL *)job->x + item * n;
    const REAL *weight = (const REAL *)job->weight + item % job->weights * job->weight_stride;
    REAL *y = (REAL *)job->y + item * n;
    REAL *scratch = (REAL *)job->scratch + thread * job->scratch_stride;
    if (job->task == DIFFERENCES_NORMAL && job->c == 2)
        NAME(differences)(job, 2, x, y, weight, scratch);
    else if (job->task == DIFFERENCES_NORMAL)
        NAME(differences)(job, 1, x, y, weight, scratch);
    else if (job->c == 2)
        NAME(wavelet)(job, 2, x, y, weight, scratch);
    else
        NAME(wavelet)(job, 1, x, y, weight, scratch);
}
