/* The Bouncy Particle Sampler for N(0, I) in [-1, 1]^D, as a plain loop: the yardstick for the
 * cost of an event. Usage: cube TOTAL_TIME REFRESH_RATE. Prints events, seconds and variance. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define D 100

static uint64_t state = 88172645463325252ULL;

static double uniform(void) { /* Marsaglia's xorshift, on (0, 1) */
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return ((state >> 11) + 0.5) / 9007199254740992.0;
}

static void refresh(double *v) {
    for (int i = 0; i < D; i += 2) {
        double radius = sqrt(-2 * log(uniform())), angle = 2 * M_PI * uniform();
        v[i] = radius * cos(angle);
        v[i + 1] = radius * sin(angle);
    }
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    double total = atof(argv[1]), rate = atof(argv[2]);
    double x[D], v[D], wall[D], now = 0, squares = 0;
    long events = 0;
    for (int i = 0; i < D; i++) x[i] = 2 * uniform() - 1;
    refresh(v);
    double next_refresh = -log(uniform()) / rate;
    clock_t start = clock();
    for (; now < total; events++) {
        double xv = 0, vv = 0, xx = 0, hit = 1e300;
        for (int i = 0; i < D; i++) {
            xv += x[i] * v[i];
            vv += v[i] * v[i];
            xx += x[i] * x[i];
            wall[i] = (copysign(1, v[i]) - x[i]) / v[i];
            hit = fmin(hit, wall[i]);
        }
        double up = fmax(xv, 0);
        double bounce = (sqrt(up * up - 2 * vv * log(uniform())) - xv) / vv;
        double t = fmin(fmin(hit, bounce), next_refresh - now);
        for (int i = 0; i < D; i++) x[i] += t * v[i];
        squares += t * (xx + t * (xv + t * vv / 3));
        now += t;
        if (t == hit) {
            int i = 0;
            while (i < D - 1 && wall[i] != hit) i++;
            v[i] = -v[i];
        } else if (t == bounce) {
            double factor = 2 * (xv + t * vv) / (xx + t * (2 * xv + t * vv));
            for (int i = 0; i < D; i++) v[i] -= factor * x[i];
        } else {
            refresh(v);
            next_refresh = now - log(uniform()) / rate;
        }
    }
    printf("%ld %.6f %.6f\n", events, (double)(clock() - start) / CLOCKS_PER_SEC, squares / now / D);
    return 0;
}
