/* The shrinkage kernels, for the type REAL. module.c includes this file once for each precision.
 *
 * All data is complex. mri/priors/shrinkage.py has the same steps in torch, and explains them.
 */

/* A row's values as `parts` runs of w + 1, which end in their first: its magnitude if 1. */
INLINE void NAME(load)(const REAL *RESTRICT x, REAL *RESTRICT to, size w, const int parts) {
    for (size j = 0; j < w; j++) {
        REAL real = x[2 * j], imaginary = x[2 * j + 1];
        if (parts == 2)
            to[j] = real, to[w + 1 + j] = imaginary;
        else
            to[j] = SQRT(real * real + imaginary * imaginary + (REAL)1e-10);
    }
    for (int p = 0; p < parts; p++) to[p * (w + 1) + w] = to[p * (w + 1)];
}

/* For the 2×2 blocks between two rows: the share of their details to remove, and then that times
 * each part's mean. Each run has w + 1 values, and starts with its last. */
INLINE void NAME(blocks)(const REAL *RESTRICT top, const REAL *RESTRICT bottom, REAL *RESTRICT to,
                         REAL square, size w, const int parts) {
    for (size j = 0; j < w; j++) {
        REAL power = 0, means[2];
        for (int p = 0; p < parts; p++) {
            const REAL *a = top + p * (w + 1) + j, *b = bottom + p * (w + 1) + j;
            REAL m = means[p] = (a[0] + a[1] + b[0] + b[1]) / 4;
            power += (a[0] - m) * (a[0] - m) + (a[1] - m) * (a[1] - m);
            power += (b[0] - m) * (b[0] - m) + (b[1] - m) * (b[1] - m);
        }
        REAL share = to[j + 1] = square / MAX(square, power);
        for (int p = 0; p < parts; p++) to[(p + 1) * (w + 1) + j + 1] = share * means[p];
    }
    for (int p = 0; p <= parts; p++) to[p * (w + 1)] = to[p * (w + 1) + w];
}

/* Each pixel of a row loses a quarter of what each of its four blocks removes from it. */
INLINE void NAME(removed)(const REAL *RESTRICT x, const REAL *RESTRICT row,
                          const REAL *RESTRICT above, const REAL *RESTRICT below, REAL *RESTRICT y,
                          size w, const int parts) {
    for (size j = 0; j < w; j++) {
        REAL sums[3], left[2];
        for (int p = 0; p <= parts; p++) {
            size at = p * (w + 1) + j;
            sums[p] = (above[at] + above[at + 1] + below[at] + below[at + 1]) / 4;
        }
        for (int p = 0; p < parts; p++) left[p] = row[p * (w + 1) + j] * (1 - sums[0]) + sums[p + 1];
        for (int p = 0; p < 2; p++)
            y[2 * j + p] = parts == 2 ? left[p] : x[2 * j + p] * (left[0] / row[j]);
    }
}

/* The rows from `first` to before `last` of one image. `work` holds 10·(w + 1). */
INLINE void NAME(band)(const REAL *x, REAL *y, REAL square, size h, size w, size first, size last,
                       const int parts, REAL *work) {
    REAL *row = work, *next = row + 2 * (w + 1), *above = next + 2 * (w + 1);
    REAL *below = above + 3 * (w + 1), *spare;
    NAME(load)(x + wrap(first - 1, h) * 2 * w, row, w, parts);
    for (size r = first - 1; r < last; r++) {
        NAME(load)(x + wrap(r + 1, h) * 2 * w, next, w, parts);
        NAME(blocks)(row, next, below, square, w, parts);
        if (r >= first) NAME(removed)(x + r * 2 * w, row, above, below, y + r * 2 * w, w, parts);
        spare = row, row = next, next = spare;
        spare = above, above = below, below = spare;
    }
}

/* The `share`-th of `shares` equal parts of all images' rows. */
CLONED static void NAME(edges)(const Shrinkage *job, size share, size shares) {
    size h = job->h, w = job->w, end = job->items * h * (share + 1) / shares;
    REAL *work = (REAL *)job->scratch + share * 10 * (w + 1);
    for (size r = job->items * h * share / shares; r < end; r += h - r % h) {
        size item = r / h, last = MIN(end - item * h, h);
        const REAL *x = (const REAL *)job->x + item * h * w * 2;
        REAL *y = (REAL *)job->y + item * h * w * 2, square = ((const REAL *)job->squares)[item];
        if (job->task == EDGES)
            NAME(band)(x, y, square, h, w, r % h, last, 2, work);
        else
            NAME(band)(x, y, square, h, w, r % h, last, 1, work);
    }
}

/* From a patch's n×n energies to their gains, in place. `power` has a spare row at each end. */
INLINE void NAME(gains)(REAL *RESTRICT power, REAL *RESTRICT mixed, REAL square, REAL pooling,
                        size n) {
    REAL own = 1 - 2 * pooling;
    size count = n * n;
    memcpy(power - n, power + count - n, n * sizeof(REAL));
    memcpy(power + count, power, n * sizeof(REAL));
    for (size i = 0; i < count; i++)
        mixed[i] = own * power[i] + pooling * (power[i - n] + power[i + n]);
    for (size i = 1; i < count - 1; i++)
        power[i] = own * mixed[i] + pooling * (mixed[i - 1] + mixed[i + 1]);
    for (size i = 0, end = n - 1; i < count; i += n, end += n) {
        power[i] = own * mixed[i] + pooling * (mixed[end] + mixed[i + 1]);
        power[end] = own * mixed[end] + pooling * (mixed[end - 1] + mixed[i]);
    }
    for (size i = 0; i < count; i++) power[i] = 1 - square / MAX(square, power[i]);
}

/* One patch's spectrum. `work` holds 5·n·(n + 2), here and below. */
INLINE void NAME(spectrum)(REAL *RESTRICT z, REAL square, REAL pooling, size n, REAL *work) {
    REAL *RESTRICT gain = work + n;
    for (size i = 0; i < n * n; i++) gain[i] = z[2 * i] * z[2 * i] + z[2 * i + 1] * z[2 * i + 1];
    NAME(gains)(gain, work + n * (n + 2), square, pooling, n);
    for (size i = 0; i < n * n; i++) z[2 * i] *= gain[i], z[2 * i + 1] *= gain[i];
}

/* The same for the parts along and across the patch's mean phase t, which is that of z(0).
 * Their spectra are (z ± m)/2, where m(k) = t²·conj(z(−k)). */
INLINE void NAME(parts)(REAL *RESTRICT z, const REAL *squares, REAL pooling, size n, REAL *work) {
    size run = n * (n + 2);
    REAL *RESTRICT along = work + n, *RESTRICT across = along + run, *RESTRICT m = work + 3 * run;
    double length = hypot(z[0], z[1]);
    REAL c = length ? z[0] / length : 1, s = length ? z[1] / length : 0;
    REAL real = c * c - s * s, imaginary = 2 * c * s;
    for (size r = 0; r < n; r++) {
        const REAL *from = z + (r ? n - r : 0) * 2 * n;
        REAL *to = m + r * 2 * n;
        memcpy(to, from, 2 * sizeof(REAL));
        for (size j = 1; j < n; j++) memcpy(to + 2 * j, from + 2 * (n - j), 2 * sizeof(REAL));
    }
    for (size i = 0; i < n * n; i++) {
        REAL a = real * m[2 * i] + imaginary * m[2 * i + 1];
        REAL b = imaginary * m[2 * i] - real * m[2 * i + 1], x = z[2 * i], y = z[2 * i + 1];
        m[2 * i] = a, m[2 * i + 1] = b;
        along[i] = ((x + a) * (x + a) + (y + b) * (y + b)) / 4;
        across[i] = ((x - a) * (x - a) + (y - b) * (y - b)) / 4;
    }
    NAME(gains)(along, work + 2 * run, squares[0], pooling, n);
    NAME(gains)(across, work + 2 * run, squares[1], pooling, n);
    for (size i = 0; i < n * n; i++) {
        REAL both = (along[i] + across[i]) / 2, apart = (along[i] - across[i]) / 2;
        z[2 * i] = both * z[2 * i] + apart * m[2 * i];
        z[2 * i + 1] = both * z[2 * i + 1] + apart * m[2 * i + 1];
    }
}

/* The `share`-th of `shares` equal parts of the patches, in place. */
CLONED static void NAME(patches)(const Shrinkage *job, size share, size shares) {
    size n = job->w;
    REAL *work = (REAL *)job->scratch + share * 5 * n * (n + 2), pooling = (REAL)job->pooling;
    const REAL *squares = job->squares;
    for (size i = job->items * share / shares; i < job->items * (share + 1) / shares; i++) {
        REAL *z = (REAL *)job->y + i * n * n * 2;
        if (job->task == SPECTRA)
            NAME(spectrum)(z, squares[i], pooling, n, work);
        else
            NAME(parts)(z, squares + 2 * i, pooling, n, work);
    }
}
