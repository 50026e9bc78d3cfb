/* The example allen-cahn in full order, as fast as we can write it. The steps are those of
   `full-order` with the trapezoidal rule, at ORDER 1 or 2. LANES particles go side by side through
   all their steps, so that the solve is vectorised and they stay in the cache as far as they fit. */
#include <string.h>

enum { NOISES = 8 };
typedef double Lanes[LANES];

static void step(long d, double dt, double c, double more, const double *pivot,
                 const double (*B)[NOISES], const Lanes *dW, Lanes *restrict u, Lanes *restrict past) {
    Lanes left = {0}, swept = {0}, w[NOISES];
    memcpy(w, dW, sizeof w);
    for (long i = 0; i < d; i++) {
#pragma omp simd
        for (int j = 0; j < LANES; j++) {
            double x = u[i][j], f = x - x * x * x;
            double right = x + c * (left[j] + u[i + 1][j] - 2 * x) + (dt + more) * f;
#if ORDER == 2
            right -= more * past[i][j];
            past[i][j] = f;
#endif
#pragma GCC unroll 8
            for (int q = 0; q < NOISES; q++) right += B[i][q] * w[q][j];
            left[j] = x;
            u[i][j] = swept[j] = (right + c * swept[j]) * pivot[i];
        }
    }
    memset(swept, 0, sizeof swept);
    for (long i = d - 1; i >= 0; i--) {
#pragma omp simd
        for (int j = 0; j < LANES; j++) u[i][j] = swept[j] = u[i][j] + c * pivot[i] * swept[j];
    }
}

/* c is dt/2 times the off-diagonal of A. dW is groups × steps × NOISES × LANES. `u` and `past` are
   (d + 1) × LANES and start as 0; `u` ends with the last group. `sums` gains Σ x and Σ x². */
void run(long d, long groups, long steps, double dt, double c, const double *start,
         const double (*B)[NOISES], const Lanes *dW, double *pivot, Lanes *u, Lanes *past,
         double (*sums)[2]) {
    for (long i = 0; i < d; i++) pivot[i] = 1 / (1 + 2 * c - (i ? c * c * pivot[i - 1] : 0));
    for (long group = 0; group < groups; group++) {
        for (long i = 0; i < d; i++)
            for (int j = 0; j < LANES; j++) u[i][j] = start[i];
        for (long s = 0; s < steps; s++, dW += NOISES)
            step(d, dt, c, ORDER == 2 && s ? dt / 2 : 0, pivot, B, dW, u, past);
        for (long i = 0; i < d; i++) {
            double first = 0, second = 0;
#pragma omp simd reduction(+ : first, second)
            for (int j = 0; j < LANES; j++) first += u[i][j], second += u[i][j] * u[i][j];
            sums[i][0] += first, sums[i][1] += second;
        }
    }
}
