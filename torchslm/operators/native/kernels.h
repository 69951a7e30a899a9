/* The kernels, for the type REAL. module.c includes this file once for each precision.
 *
 * An item is `d` planes of `h` rows of `w` elements, each of `c` reals: 2 if it is complex.
 */

/* (p, q) += Σ Mₖ (aₖ, bₖ), or = if `first`. Each 2×2 matrix holds two taps of the filter bank. */
INLINE void NAME(sum)(REAL *RESTRICT p, REAL *RESTRICT q, const REAL **a, const REAL **b,
                      const REAL *RESTRICT m, const int count, const int transpose,
                      const int first, size n) {
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC ivdep
#endif
    for (size i = 0; i < n; i++) {
        REAL top = first ? 0 : p[i], bottom = first ? 0 : q[i];
        for (int k = 0; k < count; k++) {
            top += m[4 * k] * a[k][i];
            top += m[4 * k + (transpose ? 2 : 1)] * b[k][i];
            bottom += m[4 * k + (transpose ? 1 : 2)] * a[k][i];
            bottom += m[4 * k + 3] * b[k][i];
        }
        p[i] = top;
        q[i] = bottom;
    }
}

/* Take in pair `k` of `pairs`. Four at a time stay in registers, so they wait for the fourth. */
INLINE void NAME(step)(REAL *p, REAL *q, const REAL *a, const REAL *b, const REAL **waiting,
                       const REAL *bank, size k, size pairs, const int transpose, size n) {
    const REAL *m = bank + 4 * k;
    waiting[k % 4] = a;
    waiting[4 + k % 4] = b;
    if (k == 3)
        NAME(sum)(p, q, waiting, waiting + 4, m - 12, 4, transpose, 1, n);
    else if (k % 4 == 3)
        NAME(sum)(p, q, waiting, waiting + 4, m - 12, 4, transpose, 0, n);
    else if (k == 0 && pairs < 4)
        NAME(sum)(p, q, &a, &b, m, 1, transpose, 1, n);
    else if (k >= pairs - pairs % 4)
        NAME(sum)(p, q, &a, &b, m, 1, transpose, 0, n);
}

/* Of one level across `n` runs that lie `stride` apart, the two that `place` gives for `j`. */
INLINE void NAME(across)(const Job *job, const REAL *x, REAL *p, REAL *q, size j, size n,
                         size stride, size length, const int transpose) {
    const REAL *waiting[8];
    for (size k = 0; k < job->pairs; k++) {
        size from[2];
        place(transpose ? wrap(j - k, n / 2) : j + k, n, job->pairs, !transpose, from);
        NAME(step)(p, q, x + from[0] * stride, x + from[1] * stride, waiting, job->bank, k,
                   job->pairs, transpose, length);
    }
}

/* One level along a row of `n` elements, which may be in place. `work` holds 4·(n/2 + pairs)·c. */
INLINE void NAME(along)(const REAL *x, REAL *y, size n, const int c, const REAL *bank, size pairs,
                        int transpose, REAL *work) {
    size half = n / 2, period = 2 * half, offset = 1 - pairs, span = half + pairs - 1;
    const REAL *waiting[8];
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
            NAME(step)(y, y + half * c, a + k * c, b + k * c, waiting, bank, k, pairs, 0,
                       half * c);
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
        NAME(step)(p, q, a + shift, b + shift, waiting, bank, k, pairs, 1, half * c);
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

/* One level on the corner of `x`, into that of `y`, which may be `x`, or added to it.
 * Two rows at a time go through both of a plane's transforms, so that they stay in the cache. */
INLINE void NAME(level)(const Job *job, const int c, int level, const REAL *x, REAL *y,
                        const int transpose, int add, REAL *spare, REAL *work) {
    size d = MAX(job->d >> level, 1), h = MAX(job->h >> level, 1), w = MAX(job->w >> level, 1);
    size row = job->w * c, plane = job->h * row, length = w * c, to[2];
    if (d > 1 || x == y) {
        for (size r = 0; r < h * row; r += row) {
            for (size j = 0; j < d / 2; j++) {
                place(j, d, job->pairs, transpose, to);
                NAME(across)(job, x + r, spare + r + to[0] * plane, spare + r + to[1] * plane, j,
                             d, plane, length, transpose);
            }
            size last = r + (d - 1) * plane;
            if (d % 2) memcpy(spare + last, x + last, length * sizeof(REAL));
        }
        x = spare;
    }
    for (size z = 0; z < d * plane; z += plane)
        for (size j = 0; j < (h + 1) / 2; j++) {
            int rows = j < h / 2 ? 2 : 1;
            if (rows == 2) {
                place(j, h, job->pairs, transpose, to);
                NAME(across)(job, x + z, work, work + length, j, h, row, length, transpose);
            } else {
                to[0] = h - 1;
                memcpy(work, x + z + to[0] * row, length * sizeof(REAL));
            }
            for (int r = 0; r < rows; r++) {
                REAL *own = work + r * length, *target = y + z + to[r] * row;
                NAME(along)(own, add ? own : target, w, c, job->bank, job->pairs, transpose,
                            work + 2 * length);
                if (add)
                    for (size i = 0; i < length; i++) target[i] += own[i];
            }
        }
}

INLINE void NAME(wavelet)(const Job *job, const int c, const REAL *x, REAL *y, const REAL *weight,
                          REAL *scratch) {
    size count = job->d * job->h * job->w, n = count * c;
    int is_normal = job->task == WAVELET_NORMAL;
    REAL *spare = scratch, *work = scratch + 2 * n;
    REAL *s = job->task == WAVELET_FORWARD ? y : scratch + n;
    if (job->task == WAVELET_ADJOINT)
        memcpy(s, x, n * sizeof(REAL));
    else
        for (int level = 0; level < job->levels; level++)
            NAME(level)(job, c, level, level ? s : x, s, 0, 0, spare, work);
    if (job->task == WAVELET_FORWARD) return;
    if (is_normal)
        for (size j = 0; j < count; j++)
            for (int i = 0; i < c; i++) s[j * c + i] *= weight[j];
    for (int level = job->levels - 1; level >= 0; level--)
        NAME(level)(job, c, level, s, level ? s : y, 1, is_normal && !level, spare, work);
}

/* y += Dᵀ diag(weight) D x, for `count` differences between elements that are `step` apart. */
INLINE void NAME(neighbours)(const REAL *x, REAL *y, const REAL *weight, size count, size step,
                             const int c, REAL *RESTRICT flux) {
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
